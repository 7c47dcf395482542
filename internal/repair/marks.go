package repair

import (
	"time"

	"refrain/internal/protocol"
)

const chainCount = 4096

// A Flow is a sequence of records that must keep its order.
type Flow struct {
	Hash uint64
	// Reliable says that its records are better late than lost, as TCP's are. Others wait only for parity.
	Reliable bool
}

// A Place names a record by the datagram in which it ends, and its index among those that do. The zero Place is none.
type Place struct {
	Number uint64
	Index  uint8
}

// Order grows from each record to the next.
func (p Place) Order() uint64 { return p.Number<<7 | uint64(p.Index) }

// A chain has the place of a flow's last record.
type chain struct {
	number uint64
	index  uint8
	age    uint16 // records since it last had none under way, up to youth
}

// chains are found by hash. Flows whose hashes meet wait for each other.
type chains struct {
	reliable, realTime [chainCount]chain
	previous           *chain // of the last record
	marked             [protocol.MaxMark + protocol.MaxRecord]byte
}

// Mark returns the head of a flow's next record, behind a mark if it needs one. The record will start in
// datagram next, and those before settled are no longer under way. Placed must follow.
func (s *Sender) Mark(now time.Duration, flow Flow, head []byte, next, settled uint64) ([]byte, Urgency) {
	c := &s.chains.realTime[flow.Hash%chainCount]
	if flow.Reliable {
		c = &s.chains.reliable[flow.Hash%chainCount]
	}
	if c != s.chains.previous || c.number+1 < next || !flow.Reliable || !protocol.Unmarked(head) {
		mark := protocol.Mark{Distance: next - c.number, Index: c.index, Brief: !flow.Reliable}
		inVain := mark.Brief && !s.Loss.Lossy(now) // no parity is on its way
		mark.Alone = c.number < settled || mark.Distance >= wide || inVain
		prefix := mark.Append(s.chains.marked[:0])
		s.counters.Bytes += uint64(len(prefix))
		head = append(prefix, head...)
	}
	s.chains.previous = c
	if c.number < settled {
		c.age = 0
	}
	switch {
	case !flow.Reliable:
		return head, realTime
	case c.age == youth:
		return head, patient
	}
	c.age++
	return head, young
}

// Placed says where that record has ended.
func (s *Sender) Placed(at Place) {
	s.chains.previous.number, s.chains.previous.index = at.Number, at.Index
}
