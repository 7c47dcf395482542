package repair

import (
	"slices"
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
)

const (
	// A peer of a hub has the fewer chains.
	chainCount, fewChains = 4096, 256
	// MaxMarkBytes bounds what comes before a record.
	MaxMarkBytes = 2 + protocol.MaxMarks*protocol.MaxMark
)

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

// A Record is what the Sender must know of one.
type Record struct {
	Flows    []Flow // of its frames, and all of one reliability
	Frames   int
	Streamed bool // it also follows the last one that was
	Unmarked bool // its first byte cannot be taken for a mark
}

// A chain has the place of a flow's last record.
type chain struct {
	number   uint64
	index    uint8
	streamed bool
	age      uint16 // frames since it last had none under way, up to youth
}

func (c *chain) place() Place { return Place{c.number, c.index} }

// chains are found by hash. Flows whose hashes meet wait for each other.
type chains struct {
	reliable, realTime mem.Ring[chain]
	stream             chain
	previous           Place // of the last record
	followed           [protocol.MaxMarks]Place
	marks              [MaxMarkBytes]byte
}

func (c *chains) start(account *mem.Account) {
	count := chainCount
	if account != nil {
		count = fewChains
	}
	c.reliable, c.realTime = make(mem.Ring[chain], count), make(mem.Ring[chain], count)
}

func (c *chains) of(flow Flow) *chain {
	if flow.Reliable {
		return c.reliable.At(flow.Hash)
	}
	return c.realTime.At(flow.Hash)
}

// Mark returns what must come before a record, which is valid until the next call. The record will
// start in datagram next, and those before settled are no longer under way. Placed must follow.
func (s *Sender) Mark(now time.Duration, r *Record, next, settled uint64) (marks []byte, u Urgency) {
	reliable, followed := r.Flows[0].Reliable, s.chains.followed[:0]
	follow := func(c *chain) {
		if c.number >= settled && next-c.number < wide && !slices.Contains(followed, c.place()) {
			followed = append(followed, c.place())
		}
	}
	if r.Streamed {
		follow(&s.chains.stream)
	}
	for _, flow := range r.Flows {
		c := s.chains.of(flow)
		if !r.Streamed || !c.streamed { // or the stream's own order sees to it
			follow(c)
		}
		u = max(u, c.grow(r.Frames/len(r.Flows), settled))
	}
	if !reliable {
		u = realTime
		if !s.Loss.Lossy(now) { // no parity is on its way, so a wait would be in vain
			followed = nil
		}
	}
	previous := s.chains.previous
	isNext := len(followed) == 0 && previous.Number < settled || len(followed) == 1 && followed[0] == previous
	if reliable && r.Unmarked && isNext && previous.Number+1 >= next {
		return nil, u
	}
	marks = appendMarks(s.chains.marks[:0], followed, next, !reliable)
	s.counters.Bytes += uint64(len(marks))
	return marks, u
}

// grow counts frames into a chain's age, and returns their urgency if they are TCP's.
func (c *chain) grow(frames int, settled uint64) Urgency {
	if c.number < settled {
		c.age = 0
	}
	if c.age >= youth {
		return patient
	}
	c.age += uint16(frames)
	return young
}

func appendMarks(marks []byte, followed []Place, next uint64, brief bool) []byte {
	switch len(followed) {
	case 0:
		return protocol.Mark{Alone: true}.Append(marks)
	case 1:
	default:
		marks = append(marks, protocol.Several, byte(len(followed)))
	}
	for _, p := range followed {
		marks = protocol.Mark{Distance: next - p.Number, Index: p.Index, Brief: brief}.Append(marks)
	}
	return marks
}

// Placed says where a record has ended.
func (s *Sender) Placed(r *Record, at Place) {
	s.chains.previous = at
	if r.Streamed {
		s.chains.stream.number, s.chains.stream.index = at.Number, at.Index
	}
	for _, flow := range r.Flows {
		c := s.chains.of(flow)
		c.number, c.index = at.Number, at.Index
		c.streamed = r.Streamed
	}
}
