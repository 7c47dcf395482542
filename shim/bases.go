package shim

import (
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/protocol"
)

// A base is a header that both ends remember, for later ones to differ from.
type base struct {
	bytes   header
	usual   mask
	size    uint8
	version uint16 // one bit, which flips with each definition
}

// set makes b a frame's header, which is size bytes of h. What follows it in the
// frame is kept too, so that a later header may reach into the payload.
func (b *base) set(h *header, size int, usual mask, rest []byte) {
	b.bytes = *h
	b.size = uint8(size)
	b.usual = usual
	clear(b.bytes[size+copy(b.bytes[size:], rest):])
}

// A sentBase is a base with what the encoder knows of the decoder's copy.
type sentBase struct {
	base
	fate    fate
	payload uint8    // where that begins
	defined uint64   // by this record
	used    uint64   // last by this record
	_       [16]byte // to whole cache lines
}

type fate uint8

const (
	undefined fate = iota
	confirmed
	expected // under way, and the decoder can tell it from what it replaces
	doubtful // under way, but it replaces a lost one, so its version may be ambiguous
	lost
)

// bases codes headers against the table of bases, and keeps that table. Each flow has two, so that one can be replaced while the other is in use.
type bases struct {
	table      []sentBase
	folded     header
	underWay   mem.Ring[uint16] // definitions that await a verdict, in order
	head, tail uint64
	flushed    uint64 // the tail at the last flush
	released   uint64
	shrunkAt   uint64 // the last record that may have used bases beyond the table
	record     uint64 // the present one
	frozen     bool   // it may define none
	latest     int    // a base that a new flow may start from
}

// redefineAfter is how many bytes a flow may waste on a base that has grown unlike it.
const redefineAfter = 24

// maxResembling is the longest frame whose first maxHeader bytes can be most of its payload.
const maxResembling = 2 * maxHeader

// usable excludes what the present record defines, so that a decoder can tell in advance whether it has all that a block needs.
func (t *bases) usable(slot int, trusted bool) bool {
	b := &t.table[slot]
	return b.fate == confirmed || b.fate == expected && trusted && b.defined != t.record
}

func (t *bases) name(slot int) uint16 { return uint16(slot<<1) | t.table[slot].version }

// appendHeader writes the job's frame up to its split, and sets the record's flags for that.
func (t *bases) appendHeader(record []byte, flags *byte, j *job, trusted bool) []byte {
	number := t.record
	frame := j.frame.Bytes
	size := j.split
	f := j.flow
	payload := min(max(j.frame.Payload, packet.EthernetSize), size)
	if f.replacing {
		t.adopt(f, trusted)
	}
	slot, spare := f.base, f.base^1
	waiting := f.based && !trusted && t.table[slot].fate == expected // it is only not confirmed yet
	switch {
	case waiting && t.table[spare].fate == confirmed:
		slot = spare
	case !f.based || !t.usable(slot, trusted):
		slot, f.waste = t.latest, redefineAfter
	}
	b, h := &t.table[slot], &t.folded
	copy(h[:], frame[:size])
	fold(h[:], frame[:size], len(frame), false)

	changed := h.differences(&b.bytes, size)
	if own := slot == f.base && f.based || slot == spare && f.ownsSpare; !own {
		// The record's size must not tell how like another flow's payload this one is, byte by byte.
		changed = changed.or(firstBytes(size).without(firstBytes(min(payload, int(b.payload)))))
	}
	defines := f.waste >= redefineAfter && !t.frozen && !waiting && !f.replacing && t.table[spare].used <= t.released
	var usual mask
	switch cost := changed.cost(size); {
	case !t.usable(slot, trusted) || 2+cost+changed.count() > size:
		*flags |= protocol.HeaderPlain
		record = append(append(record, byte(size)), h[:size]...)
		f.waste = redefineAfter
	case !defines && size == int(b.size) && changed.within(b.usual) && b.usual.count() <= cost+changed.count():
		*flags |= protocol.HeaderUsual
		record = h.appendMarked(le.AppendUint16(record, t.name(slot)), b.usual)
		b.used = number
		// Bytes that have stopped changing are waste too, but most of them will change again.
		if number%8 == 0 {
			f.waste += int32(b.usual.count() - changed.count())
		}
	default:
		f.waste += int32(cost)
		if defines && slot == f.base {
			changed = changed.or(f.varying).and(firstBytes(size))
		}
		*flags |= protocol.HeaderDelta
		record = append(le.AppendUint16(record, t.name(slot)), byte(size))
		record = h.appendMarked(appendMask(record, changed, size), changed)
		b.used, usual = number, changed
	}
	if slot == f.base {
		f.varying = changed
	}
	if defines {
		t.table[spare].set(h, size, usual, frame[size:])
		t.table[spare].payload = uint8(payload)
		t.define(spare, number)
		f.replacing = true
		*flags |= protocol.Defines
		record = le.AppendUint16(record, t.name(spare))
	}
	return record
}

// resembles reports whether most of a short frame's payload is as in its flow's base.
// Telemetry and polling are like that, and differ too often for a search to find repeats.
func (t *bases) resembles(frame []byte, payload int, f *flow) bool {
	if len(frame) > maxResembling || !f.based {
		return false
	}
	size := copy(t.folded[:], frame)
	changed := t.folded.differences(&t.table[f.base].bytes, size)
	return 2*(size-payload-changed.without(firstBytes(payload)).count()) > len(frame)-payload
}

// adopt moves f to its new base as soon as that can be used.
func (t *bases) adopt(f *flow, trusted bool) {
	switch spare := f.base ^ 1; {
	case t.usable(spare, trusted):
		f.base = spare
		f.ownsSpare = f.based
		f.based = true
		f.replacing = false
		f.waste = 0
		f.varying = mask{}
		t.latest = spare
	case t.table[spare].fate == lost:
		f.replacing = false
	}
}

func (t *bases) define(slot int, number uint64) {
	b := &t.table[slot]
	b.version ^= 1
	b.defined, b.used = number, number
	if b.fate == lost {
		b.fate = doubtful
	} else {
		b.fate = expected
	}
	*t.underWay.At(t.tail) = uint16(slot)
	t.tail++
}

func (t *bases) reset() {
	clear(t.table)
	*t = bases{table: t.table, underWay: t.underWay}
}

func (t *bases) resize(size int) {
	before := *t
	t.table, t.underWay = make([]sentBase, size), make(mem.Ring[uint16], size)
	kept := copy(t.table, before.table)
	if kept < len(before.table) {
		t.shrunkAt, t.latest = t.record, t.latest%size
	}
	for slot := kept; slot < size && t.shrunkAt > 0; slot++ { // the decoder may still have what was there
		t.table[slot].fate, t.table[slot].used = lost, t.shrunkAt
	}
	t.tail, t.flushed = t.head, t.head
	for i := before.head; i != before.tail; i++ {
		if slot := *before.underWay.At(i); int(slot) < size {
			*t.underWay.At(t.tail) = slot
			t.tail++
		}
		if i < before.flushed {
			t.flushed = t.tail
		}
	}
}

func (t *bases) flush() {
	t.flushed = t.tail
	for i := range t.table {
		t.table[i].fate = lost
	}
}

func (t *bases) judge(last uint64, applied bool) {
	for ; t.head != t.tail; t.head++ {
		b := &t.table[*t.underWay.At(t.head)]
		if b.defined > last {
			return
		}
		b.fate = lost
		if applied && t.head >= t.flushed {
			b.fate = confirmed
		}
	}
}
