package tunnel

import "refrain/internal/protocol"

// parts holds the pieces of split records. A record ends one datagram, may fill
// others, and starts the next, so a datagram has at most a head and a tail.
type parts struct {
	heads, tails [wide]part // a middle part is a head
	free         []uint16   // a stack, so that in-order traffic stays in a few warm buffers
	joined       [protocol.MaxRecord]byte
	buffers      [2 * window][partBuffer]byte
	evictedTo    uint64 // the last datagram that has had to give up its buffers
}

type part struct {
	kind         uint8 // zero if there is none
	buffer, size uint16
}

// partBuffer holds any part, and all of a full frame's record.
const partBuffer = 1600

// evicted stands for the buffer of a part that has lost it.
const evicted = 1<<16 - 1

func (p *parts) reset() {
	p.heads = [wide]part{}
	p.tails = [wide]part{}
	p.evictedTo = 0
	p.free = p.free[:0]
	for i := range p.buffers {
		p.free = append(p.free, uint16(i))
	}
}

func (p *parts) release(held *part) {
	p.evict(held)
	held.kind = 0
}

func (p *parts) evict(held *part) {
	if held.kind != 0 && held.buffer != evicted {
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
	p.release(&p.heads[number%wide])
	p.release(&p.tails[number%wide])
}

// add takes a part of datagram number. If that completes a record it returns the record, which is valid
// until the next call, and its first and last datagrams. It is unrecoverable if the record can never be completed.
func (p *parts) add(kind uint64, bytes []byte, number, highest uint64) (record []byte, first, last uint64, unrecoverable bool) {
	first, last = number, number
	complete := true
	if kind != firstPart {
		for first--; highest-first < wide && p.heads[first%wide].kind == middlePart; {
			first--
		}
		if highest-first >= wide {
			return nil, 0, 0, true
		}
		complete = p.tails[first%wide].kind == firstPart
	}
	if kind != lastPart {
		for last++; last <= highest && p.heads[last%wide].kind == middlePart; {
			last++
		}
		complete = complete && last <= highest && p.heads[last%wide].kind == lastPart
	}
	piece := func(n uint64) *part {
		if n == first {
			return &p.tails[n%wide]
		}
		return &p.heads[n%wide]
	}
	if !complete {
		buffer := p.takeBuffer(highest)
		*piece(number) = part{uint8(kind), buffer, uint16(copy(p.buffers[buffer][:], bytes))}
		return nil, 0, 0, false
	}
	inOrder := last-first == 1 && number == last
	if held := piece(first); inOrder && held.buffer != evicted && int(held.size)+len(bytes) <= partBuffer {
		record = append(p.buffers[held.buffer][:held.size], bytes...) // the usual case needs no copy of the first part
		p.release(held)
		return record, first, last, false
	}
	size := 0
	for n := first; n <= last; n++ {
		if n == number {
			size += copy(p.joined[size:], bytes)
			continue
		}
		held := piece(n)
		if held.buffer == evicted {
			size = protocol.MaxRecord
		} else {
			size += copy(p.joined[size:], p.buffers[held.buffer][:held.size])
		}
		p.release(held)
	}
	if size == protocol.MaxRecord {
		return nil, 0, 0, true
	}
	return p.joined[:size], first, last, false
}
