package shim

import (
	"math/bits"

	"refrain/internal/protocol"
	"refrain/internal/vector"
)

// shortFrame is the longest frame that one vector holds.
const shortFrame = len(vector.Block{})

// encodeUsual is a short cut through classify, encode and appendHeader for the commonest
// short frame: one that differs from its flow's base only where it usually does. It emits
// the record that they would, and reports false if the frame is any other.
func (e *Encoder) encodeUsual(j *job) bool {
	size := len(j.frame.Bytes)
	f := &e.flows.state[j.slot]
	b := &e.bases.table[f.base]
	small := j.frame.End-j.frame.Transport < e.options.BypassBelow
	settled := f.based && !f.replacing && f.waste < redefineAfter && b.fate == confirmed
	if !small || !settled || f.ruled || j.frame.Accelerated || !e.flows.Holds(j.slot, j.frame) || size != int(b.size) {
		return false
	}
	h := &e.short[j.index]
	changed := vector.Differences(h, b.bytes.low()) & (1<<size - 1)
	usual, count := bits.OnesCount64(b.usual.low), bits.OnesCount64(changed)
	cost := 2 + bits.OnesCount64(vector.NonZero(changed))
	if changed&^b.usual.low != 0 || usual > cost+count || 2+cost+count > size {
		return false
	}
	j.noteResent(f) // a confirmed base suits it either way
	e.beginRecord(false)
	number := e.bases.record
	f.LastUsed, b.used = number, number
	f.varying = mask{low: changed}
	if number%8 == 0 {
		f.waste += usual - count
	}
	record := e.record[:3+shortFrame]
	record[0] = protocol.HeaderUsual
	le.PutUint16(record[1:], e.bases.name(f.base))
	vector.Gather((*vector.Block)(record[3:]), h, b.usual.low)
	record = record[:3+usual]

	e.Counters.ByTreatment[Small].add(Tally{Frames: 1, Bytes: uint64(size)})
	e.Counters.RecordBytes += uint64(len(record))
	e.Counters.PayloadBytes += uint64(j.frame.End - j.frame.Payload)
	f.count(Small, 1, size, len(record))
	j.frame.Cost = len(record)
	e.emit(record, nil, append(e.emitted[:0], j.frame))
	return true
}
