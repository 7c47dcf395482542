package shim

import (
	"refrain/internal/packet"
	"refrain/internal/protocol"
)

// isShort reports whether all of a frame is coded as a header, as an ACK is.
func (e *Encoder) isShort(f *packet.Frame) bool {
	return len(f.Bytes) <= maxHeader && f.End-f.Transport < e.options.BypassBelow
}

// encodeUsual is a short cut through classify, encode and appendHeader for the commonest
// short frame: one that differs from its flow's base only where it usually does. It emits
// the record that they would, and reports false if the frame is any other.
func (e *Encoder) encodeUsual(j *job) bool {
	size := len(j.frame.Bytes)
	f := &e.flows.state[j.slot]
	b := &e.bases.table[f.base]
	settled := f.based && !f.replacing && f.waste < redefineAfter && b.fate == confirmed
	if !settled || f.ruled || j.frame.Accelerated || !e.flows.Holds(j.slot, j.frame) || size != int(b.size) {
		return false
	}
	h := &e.short[j.index]
	changed := h.differences(&b.bytes, size)
	usual, count := b.usual.count(), changed.count()
	if cost := changed.cost(size); !changed.within(b.usual) || usual > cost+count || 2+cost+count > size {
		return false
	}
	if mayBeResent(j.frame) {
		f.resent(j.frame) // a confirmed base suits it either way
	}
	e.beginRecord(false)
	number := e.bases.record
	f.LastUsed, b.used = number, number
	f.varying = changed
	if number%8 == 0 {
		f.waste += int32(usual - count)
	}
	record := h.appendMarked(le.AppendUint16(append(e.record[:0], protocol.HeaderUsual), e.bases.name(f.base)), b.usual)

	e.Counters.ByTreatment[Small].add(Tally{Frames: 1, Bytes: uint64(size)})
	e.Counters.RecordBytes += uint64(len(record))
	e.Counters.PayloadBytes += uint64(j.frame.End - j.frame.Payload)
	f.count(Small, 1, size, len(record))
	j.frame.Cost = len(record)
	e.emit(record, nil, append(e.emitted[:0], j.frame))
	return true
}

// decodeUsual is the decoder's short cut for such a record. It has no effect if it reports false.
func (d *Decoder) decodeUsual(out *protocol.Output, record []byte, order uint64) bool {
	if len(record) < 3 || record[0] != protocol.HeaderUsual {
		return false
	}
	b, r := d.base(le.Uint16(record[1:]), order), reader{rest: record[3:]}
	if b == nil || len(r.rest) != b.usual.count() {
		return false
	}
	size := int(b.size)
	d.folded.setMarked(&b.bytes, size, &r, b.usual)
	frame := d.room(out.Buffer(false), size)
	copy(frame, d.folded[:size])
	fold(frame, d.folded[:size], size, true)
	out.Deliver(frame, len(record), false)
	return true
}
