package shim

import (
	"encoding/binary"

	"github.com/minio/minlz"

	"refrain/internal/protocol"
)

// A block is several records whose literals are packed together:
//
//	first byte   protocol.Block, plus the way in which they are
//	entries      a record's length, doubled, plus one if another follows; how many of the literals are its own; the record
//	number       in the stream, if the block is part of that
//	literals     to the end
//
// A record that has none of those literals may have its own, as usual.

const (
	// maxBlock bounds a block's entries and literals together, before packing.
	maxBlock = 112 << 10
	// packingFactor is by how much literals are expected to shrink.
	packingFactor = 4
)

// A block is being filled.
type block struct {
	head, literals     []byte
	entries            []blockEntry
	lengthAt, recordAt int // of the last entry
}

type blockEntry struct {
	job            *job
	size, literals int
}

// encodeBlocks sends jobs in as few blocks as their allowance lets it.
func (e *Encoder) encodeBlocks(jobs []*job) {
	if len(jobs) == 0 {
		return
	}
	allowance, b := e.allowance(jobs[0].frame), &e.block
	e.streams = allowance == &e.leeway.TCP && allowance.Trusts && e.compression == Best && e.stream.history > 0
	if len(jobs) == 1 && jobs[0].segments == 1 && !e.streams {
		e.encodeEach(jobs)
		return
	}
	size := 0
	for _, j := range jobs {
		size += j.size
	}
	e.shared = e.streams || size >= leastShared
	for len(jobs) > 0 {
		n := e.prepareGroup(jobs)
		for _, j := range jobs[:n] {
			full := len(b.head)+len(b.literals)+j.size+j.segments*(maxHeader+MaxRecord-MaxFrame) > maxBlock
			if full || len(b.head)+len(b.literals)/packingFactor >= allowance.Span {
				e.sendBlock()
			}
			e.addToBlock(j, allowance.Trusts)
		}
		jobs = jobs[n:]
	}
	e.sendBlock()
	e.shared, e.streams = false, false
}

// leastShared is how many bytes a block without history needs, to find the short repeats that a long period misses.
const leastShared = 16 << 10

func (e *Encoder) addToBlock(j *job, trusted bool) {
	b := &e.block
	if len(b.entries) == 0 {
		e.beginRecord(trusted)
		e.shard.Withhold(true)
		b.head = append(b.head[:0], protocol.Block)
	} else {
		b.head[b.lengthAt] |= 1
	}
	if j.postponed {
		e.classify(j)
	}
	before := len(b.literals)
	record, literals := e.encode(j, trusted, &b.literals)
	shared, size := len(b.literals)-before, len(b.head)
	b.lengthAt = len(b.head)
	b.head = binary.AppendUvarint(b.head, uint64(len(record)+len(literals))<<1)
	b.head = binary.AppendUvarint(b.head, uint64(shared))
	b.recordAt = len(b.head)
	b.head = append(append(b.head, record...), literals...)
	b.entries = append(b.entries, blockEntry{j, len(b.head) - size, shared})
}

func (e *Encoder) sendBlock() {
	b := &e.block
	if len(b.entries) == 0 {
		return
	}
	e.shard.Withhold(false)
	e.emitted = e.emitted[:0]
	if only := b.entries[0]; len(b.entries) == 1 && only.literals == 0 { // it needs no block
		e.charge(only.job, len(b.head)-b.recordAt)
		e.emit(b.head[b.recordAt:], nil, e.emitted)
	} else {
		e.sendPacked()
	}
	b.head, b.literals = b.head[:0], b.literals[:0]
	b.entries = b.entries[:0]
}

func (e *Encoder) sendPacked() {
	b := &e.block
	how, packed := e.packBlock(b.literals)
	b.head[0] += how
	if how >= protocol.StreamGoesOn {
		b.head = binary.AppendUvarint(b.head, e.stream.number)
	}
	e.Counters.Blocks++

	// Each entry pays for its share of the literals, and the first for what none has caused.
	cost := len(b.head)
	for _, entry := range b.entries {
		cost -= entry.size
	}
	literals, paid := 0, 0
	for _, entry := range b.entries {
		literals += entry.literals
		due := len(packed) * literals / max(len(b.literals), 1)
		e.charge(entry.job, cost+entry.size+due-paid)
		cost, paid = 0, due
	}
	e.emit(b.head, packed, e.emitted)
}

func (e *Encoder) packBlock(literals []byte) (how byte, packed []byte) {
	if e.streams && len(literals) > 0 {
		how, packed = e.stream.pack(literals, e.leeway.Spare, e.bases.record)
		e.notePacked(2, literals, packed)
		return how, packed
	}
	switch e.compression {
	case Fast:
		level := minlz.LevelFastest
		if e.shared {
			level = minlz.LevelSuperFast
		}
		how, packed = protocol.MinLZ, minlz.TryEncode(e.compressor.packed, literals, level)
	case Best:
		how, packed = protocol.Zstd, e.compressor.compress(Best, literals)
	}
	if packed == nil {
		return protocol.Plain, literals
	}
	e.notePacked(int(e.compression-Fast), literals, packed)
	return how, packed
}

// A receivedEntry is a record of a block.
type receivedEntry struct {
	record   []byte
	literals int
}

// entries reads those of a block, and returns their frames and literals in all.
func (r *reader) entries(into []receivedEntry) (_ []receivedEntry, frames, literals int) {
	for more := true; more && !r.broken; {
		length := r.count(2 * maxBlock)
		shared := r.count(maxBody)
		record := r.cut(length >> 1)
		frames += countFrames(record)
		literals += shared
		r.broken = r.broken || frames > protocol.MaxFrames || literals > maxBlock
		into, more = append(into, receivedEntry{record, shared}), length&1 != 0
	}
	return into, frames, literals
}

// decodeBlock has no effect if it reports that the block is early.
func (d *Decoder) decodeBlock(out *protocol.Output, record []byte, order uint64, mayWait bool) (applied, early bool) {
	how, r := record[0]-protocol.Block, reader{rest: record[1:]}
	entries, frames, size := r.entries(d.entries[:0])
	var number uint64
	if how >= protocol.StreamGoesOn {
		number = r.uvarint()
	}
	if r.broken {
		out.Drop(1, ErrMalformed)
		return false, false
	}
	for _, entry := range entries {
		if mayWait && d.mustWait(entry.record, order) {
			return false, true
		}
	}
	literals, err := d.unpackBlock(how, number, r.rest, size)
	if err != nil {
		out.Drop(frames, err)
		return false, false
	}
	applied = true
	for _, entry := range entries {
		cost := len(entry.record) + len(r.rest)*entry.literals/max(size, 1)
		ok, err := d.decodeFrames(out, entry.record, literals[:entry.literals], order, cost)
		if err != nil {
			out.Drop(countFrames(entry.record), err)
		}
		applied, literals = applied && ok, literals[entry.literals:]
	}
	return applied, false
}

func (d *Decoder) unpackBlock(how byte, number uint64, packed []byte, size int) (literals []byte, err error) {
	if d.literals == nil {
		d.literals = make([]byte, maxBlock+1)
	}
	if how >= protocol.Zstd {
		d.demand.Packed += uint64(size)
	}
	literals, ok := packed, true
	switch how {
	case protocol.Plain:
	case protocol.MinLZ:
		if n, err := minlz.DecodedLen(packed); err != nil || n != size {
			return nil, ErrMalformed
		}
		literals, err = minlz.Decode(d.literals, packed)
		ok = err == nil
	case protocol.Zstd:
		literals, ok = d.decompressor.decompress(d.literals[:0:size], Best, packed)
	default:
		return d.stream.unpack(d.literals[:size+1], how, number, packed)
	}
	if !ok || len(literals) != size {
		return nil, ErrMalformed
	}
	return literals, nil
}
