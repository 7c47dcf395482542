package tunnel

import (
	"encoding/binary"
	"time"
)

// A kept record follows the one before it, unless it starts with a mark. That is alone,
// or markFlag plus an index and then a uvarint: twice the distance to a datagram, plus 1 for a brief wait.
const (
	markFlag = 0x80
	alone    = 0xff // it follows none
	maxMark  = 4

	// keptRecords is the most in a kept datagram, so that no index reads as alone.
	keptRecords = 127
	chainCount  = 4096
)

// A Flow is a sequence of records that must keep its order.
type Flow struct {
	Hash uint64
	// Reliable says that its records are better late than lost, as TCP's are. Others wait only for parity.
	Reliable bool
}

// A place names a record by the datagram in which it ends, and its index among those that do. The zero place is none.
type place struct {
	number uint64
	index  uint8
}

// lastIndex stands for that of a datagram's last record.
const lastIndex = 0xff

// order grows from each record to the next.
func (p place) order() uint64 { return p.number<<7 | uint64(p.index) }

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
	marked             [maxMark + maxRecord]byte
}

// PutInOrder is Put for a lane that is Repairing.
func (l *Lane) PutInOrder(flow Flow, head, tail []byte) (first, last uint64) {
	chain := &l.realTime[flow.Hash%chainCount]
	if flow.Reliable {
		chain = &l.reliable[flow.Hash%chainCount]
	}
	l.makeRoom(maxMark + len(head) + len(tail))
	first = l.number
	looksPlain := len(head) > 0 && head[0] < markFlag
	if chain != l.previous || chain.number+1 < first || !flow.Reliable || !looksPlain {
		mark := l.appendMark(l.marked[:0], place{chain.number, chain.index}, flow.Reliable)
		l.Counters.Repair.Bytes += uint64(len(mark))
		head = append(mark, head...)
	}
	l.pack(head, tail, l.urgencyOf(flow, chain))
	chain.number, chain.index = l.number, l.open.records-1
	l.previous = chain
	if l.open.records == keptRecords {
		l.seal()
	}
	return first, chain.number
}

// urgencyOf counts the next record of a chain.
func (l *Lane) urgencyOf(flow Flow, c *chain) urgency {
	if c.number < l.judged {
		c.age = 0
	}
	switch {
	case !flow.Reliable:
		return realTime
	case c.age == youth:
		return patient
	}
	c.age++
	return young
}

func (l *Lane) appendMark(dst []byte, after place, reliable bool) []byte {
	distance := l.number - after.number
	switch {
	case after.number < l.judged || distance >= wide:
		return append(dst, alone)
	case !reliable && !l.Lossy(): // with no parity on its way, waiting is in vain
		return append(dst, alone)
	case reliable:
		return binary.AppendUvarint(append(dst, markFlag|after.index), distance<<1)
	}
	return binary.AppendUvarint(append(dst, markFlag|after.index), distance<<1|1)
}

// readMark returns a kept record without its mark, the record that it follows, and how long it may wait.
func (l *Lane) readMark(record []byte, first uint64, at place) (_ []byte, after place, wait time.Duration, ok bool) {
	switch {
	case len(record) == 0:
		return nil, place{}, 0, false
	case record[0] < markFlag:
		return record, l.placeBefore(first, at), l.repairTimeout(), true
	case record[0] == alone:
		return record[1:], place{}, 0, true
	}
	value, size := binary.Uvarint(record[1:])
	if size <= 0 || value>>1 >= first {
		return nil, place{}, 0, false
	}
	wait = l.repairTimeout()
	if value&1 != 0 {
		wait = briefWait
	}
	return record[1+size:], place{first - value>>1, record[0] &^ markFlag}, wait, true
}

func (l *Lane) placeBefore(first uint64, at place) place {
	switch {
	case at.index > 0:
		return place{at.number, at.index - 1}
	case first < at.number && l.slot(first).records > 0:
		return place{first, lastIndex}
	}
	return place{first - 1, lastIndex}
}
