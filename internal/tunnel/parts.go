package tunnel

import (
	"slices"

	"refrain/internal/protocol"
)

// parts holds the pieces of split records. A record ends one datagram, may end
// others, and starts a later one, so a datagram has at most a head and a tail.
type parts struct {
	heads, tails [wide]part // a middle part is a head
	free         []uint16   // a stack, so that in-order traffic stays in a few warm buffers
	spare        []byte     // more buffers, while long records may wait for a repair
	evictedTo    uint64     // the last datagram that has had to give up its buffers
	run          run
	chain        [maxParts]*part
	joined       [protocol.MaxRecord]byte
	buffers      [ownBuffers][partBuffer]byte
}

// A run is the parts of a record that have come in order so far. They need no buffers, but lie end to end where they will be joined.
type run struct {
	parts       [maxParts]*part
	count, size int
	first, last uint64
}

type part struct {
	kind               uint8 // zero if there is none
	buffer, size, back uint16
}

const (
	partBuffer       = protocol.MaxDatagram
	ownBuffers       = 2 * window
	sparePartsMemory = wide * partBuffer
	maxParts         = 512

	// evicted stands for the buffer of a part that has lost it.
	evicted = 1<<16 - 1
	// inRun stands for that of a part of the run.
	inRun = evicted - 1
)

func (p *parts) reset() {
	p.heads = [wide]part{}
	p.tails = [wide]part{}
	p.evictedTo, p.run.count = 0, 0
	p.extend(nil)
}

// extend follows reset.
func (p *parts) extend(spare []byte) {
	p.spare, p.free = spare, p.free[:0]
	for i := ownBuffers + len(spare)/partBuffer - 1; i >= 0; i-- {
		p.free = append(p.free, uint16(i))
	}
}

func (p *parts) bytes(held *part) []byte {
	if held.buffer < ownBuffers {
		return p.buffers[held.buffer][:held.size]
	}
	return p.spare[int(held.buffer-ownBuffers)*partBuffer:][:held.size]
}

func (p *parts) release(held *part) {
	p.evict(held)
	held.kind = 0
}

func (p *parts) evict(held *part) {
	if held.kind != 0 && held.buffer < inRun {
		p.free = append(p.free, held.buffer)
		held.buffer = evicted
	}
}

// takeBuffer takes the oldest part's if none is free. There are enough for all of the narrow window.
func (p *parts) takeBuffer(highest uint64) uint16 {
	for len(p.free) == 0 {
		p.evictedTo++
		if age := highest - p.evictedTo; age >= wide || age < window {
			p.evictedTo = highest - wide + 1
		}
		p.evict(&p.heads[p.evictedTo%wide])
		p.evict(&p.tails[p.evictedTo%wide])
	}
	buffer := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	return buffer
}

// discard drops what is left of the datagram that number pushes out of the window.
func (p *parts) discard(number uint64) {
	if p.run.count > 0 && number-p.run.first >= wide {
		p.endRun(number - 1)
	}
	p.release(&p.heads[number%wide])
	p.release(&p.tails[number%wide])
}

// add takes a part of datagram number, which lies so far back from the part before it. If that completes a record it returns the
// record, which is valid until the next call, and its first and last datagrams. It is unrecoverable if the record can never be completed.
func (p *parts) add(kind uint64, bytes []byte, back, number, highest uint64) (record []byte, first, last uint64, unrecoverable bool) {
	added := &p.heads[number%wide]
	if kind == firstPart {
		added = &p.tails[number%wide]
	}
	*added = part{uint8(kind), evicted, uint16(len(bytes)), uint16(back)}
	r := &p.run
	goesOn := kind != firstPart && r.count > 0 && number-back == r.last && r.count < maxParts && r.size+len(bytes) < len(p.joined)
	if !goesOn || number != highest {
		p.endRun(highest)
	}
	if number == highest && (goesOn || kind == firstPart) {
		return p.extendRun(added, bytes, number), r.first, number, false
	}
	var chain []*part
	if last = p.findLast(added, number, highest); last != 0 {
		if chain, first, unrecoverable = p.gather(last, highest); unrecoverable {
			return nil, 0, 0, true
		}
	}
	if chain == nil {
		added.buffer = p.takeBuffer(highest)
		copy(p.bytes(added), bytes)
		return nil, 0, 0, false
	}
	record = p.join(chain, added, bytes)
	return record, first, last, record == nil
}

// extendRun returns the record once it is whole.
func (p *parts) extendRun(added *part, bytes []byte, number uint64) (record []byte) {
	r := &p.run
	if r.count == 0 {
		r.first, r.size = number, 0
	}
	added.buffer = inRun
	r.parts[r.count], r.last = added, number
	r.count++
	r.size += copy(p.joined[r.size:], bytes)
	if added.kind != lastPart {
		return nil
	}
	for _, held := range r.parts[:r.count] {
		held.kind = 0
	}
	r.count = 0
	return p.joined[:r.size]
}

// endRun moves its parts to buffers.
func (p *parts) endRun(highest uint64) {
	rest := p.joined[:]
	for _, held := range p.run.parts[:p.run.count] {
		held.buffer = p.takeBuffer(highest)
		rest = rest[copy(p.bytes(held), rest):]
	}
	p.run.count = 0
}

// findLast returns the datagram in which a part's record ends, or zero if a part after it is missing.
func (p *parts) findLast(from *part, number, highest uint64) (last uint64) {
	for later := number + 1; from.kind != lastPart; later++ {
		if later > highest {
			return 0
		}
		if next := &p.heads[later%wide]; next.kind != 0 {
			if later-uint64(next.back) != number {
				return 0
			}
			from, number = next, later
		}
	}
	return number
}

// gather returns a record's parts from the last one back, or nil if any is missing.
func (p *parts) gather(last, highest uint64) (chain []*part, first uint64, unrecoverable bool) {
	chain = append(p.chain[:0], &p.heads[last%wide])
	for first = last; len(chain) < maxParts; {
		first -= uint64(chain[len(chain)-1].back)
		switch {
		case highest-first >= wide:
			return nil, 0, true
		case p.heads[first%wide].kind == middlePart:
			chain = append(chain, &p.heads[first%wide])
		case p.tails[first%wide].kind == firstPart:
			return append(chain, &p.tails[first%wide]), first, false
		default:
			return nil, 0, false
		}
	}
	return nil, 0, true
}

// join frees the parts, of which the one just added still lies in its datagram. It returns nil if they make no record.
func (p *parts) join(chain []*part, added *part, bytes []byte) (record []byte) {
	size, whole := 0, true
	for _, held := range slices.Backward(chain) {
		switch {
		case held == added:
			size += copy(p.joined[size:], bytes)
		case held.buffer == evicted:
			whole = false
		default:
			size += copy(p.joined[size:], p.bytes(held))
		}
		p.release(held)
	}
	if !whole || size == len(p.joined) {
		return nil
	}
	return p.joined[:size]
}
