package tunnel

import (
	"slices"
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
)

const (
	maxParts = 512 // of one record
	// mostLoose covers the wide window, where few datagrams have two parts.
	mostLoose = wide + 2*window
	// The sender has given up on a part's record long before this.
	looseFor = 15 * time.Second
)

// parts holds the pieces of split records. A record ends one datagram, may end
// others, and starts a later one, so a datagram has at most a head and a tail.
type parts struct {
	account *mem.Account
	run     run
	joined  []byte

	// These are for parts that have not come in order.
	loose     map[partName]part
	next      map[uint64]uint64 // from a datagram to the one in which its record goes on
	free      []*partBuffer
	chain     []partName
	forgotten uint64 // a part that is missing up to this datagram may have been here
	expired   uint64 // the highest datagram when old parts were last looked for
	looseAt   time.Duration
	used      bool // since the last trim
}

type partBuffer = [protocol.MaxDatagram]byte

// A partName is a datagram's tail, which starts a record, or its head.
type partName struct {
	number uint64
	isTail bool
}

type part struct {
	kind       uint8
	size, back uint16
	buffer     *partBuffer
}

// A run is the parts of a record that have come in order so far. They need no buffers, but lie end to end where they will be joined.
type run struct {
	parts       []part
	first, last uint64
}

// trim gives up the memory that is not in use, and returns what is left.
func (p *parts) trim(now time.Duration, highest uint64) (bytes int) {
	if now-p.looseAt > looseFor && len(p.loose) > 0 {
		p.forget(highest)
	}
	if len(p.loose) == 0 {
		p.loose, p.next = nil, nil
		p.chain = nil
	}
	if !p.used && len(p.run.parts) == 0 {
		p.joined, p.run.parts = nil, nil
	}
	p.free, p.used = nil, false
	return cap(p.joined) + len(p.loose)*protocol.MaxDatagram
}

// add takes a part of datagram number, which lies so far back from the part before it. If that completes a record it returns the
// record, which is valid until the next call, and its first and last datagrams. It is unrecoverable if the record can never be completed.
func (p *parts) add(now time.Duration, kind uint64, bytes []byte, back, number, highest uint64) (record []byte, first, last uint64, unrecoverable bool) {
	added, r := part{kind: uint8(kind), size: uint16(len(bytes)), back: uint16(back)}, &p.run
	p.used = true
	hasRoom := len(r.parts) < maxParts && len(p.joined)+len(bytes) < protocol.MaxRecord && number-r.first < wide
	goesOn := kind != firstPart && len(r.parts) > 0 && number-back == r.last && hasRoom
	if number == highest && (goesOn || kind == firstPart) {
		if !goesOn {
			p.endRun(now, highest)
		}
		return p.extendRun(added, bytes, number), r.first, number, false
	}
	p.endRun(now, highest)
	p.keep(now, added, bytes, number, highest)
	if last, unrecoverable = p.findLast(added, number); last == 0 {
		return nil, 0, 0, unrecoverable
	}
	if first, unrecoverable = p.gather(last, highest); first == 0 {
		return nil, 0, 0, unrecoverable
	}
	record = p.join()
	return record, first, last, record == nil
}

// extendRun returns the record once it is whole.
func (p *parts) extendRun(added part, bytes []byte, number uint64) (record []byte) {
	r := &p.run
	if len(r.parts) == 0 {
		r.first, p.joined = number, p.joined[:0]
	}
	r.parts, r.last = append(r.parts, added), number
	p.joined = append(p.joined, bytes...)
	if added.kind != lastPart {
		return nil
	}
	r.parts = r.parts[:0]
	return p.joined
}

// endRun makes its parts loose.
func (p *parts) endRun(now time.Duration, highest uint64) {
	number, rest := p.run.first, p.joined
	for i, held := range p.run.parts {
		if i > 0 {
			number += uint64(held.back)
		}
		p.keep(now, held, rest[:held.size], number, highest)
		rest = rest[held.size:]
	}
	p.run.parts = p.run.parts[:0]
}

// keep has the oldest parts make room. If that is not enough, it forgets the new one too.
func (p *parts) keep(now time.Duration, added part, bytes []byte, number, highest uint64) {
	if highest-p.expired >= window {
		p.expired = highest
		p.forget(highest - min(highest, wide))
	}
	for !p.hasBuffer() {
		if p.forgotten >= number {
			return
		}
		p.forget(p.forgotten + (highest-p.forgotten+3)/4)
	}
	if p.loose == nil {
		p.loose, p.next = map[partName]part{}, map[uint64]uint64{}
	}
	added.buffer, p.free = p.free[len(p.free)-1], p.free[:len(p.free)-1]
	copy(added.buffer[:], bytes)
	p.loose[partName{number, added.kind == firstPart}] = added
	if added.kind != firstPart {
		p.next[number-uint64(added.back)] = number
	}
	p.looseAt = now
}

func (p *parts) hasBuffer() bool {
	if len(p.free) == 0 && len(p.loose) < mostLoose && p.account.Take(protocol.MaxDatagram) {
		p.free = append(p.free, new(partBuffer))
	}
	return len(p.free) > 0
}

// forget drops the parts up to a datagram.
func (p *parts) forget(last uint64) {
	p.forgotten = max(p.forgotten, last)
	for name, held := range p.loose {
		if name.number <= last {
			p.release(name, held)
		}
	}
}

func (p *parts) release(name partName, held part) {
	delete(p.loose, name)
	if !name.isTail {
		delete(p.next, name.number-uint64(held.back))
	}
	p.free = append(p.free, held.buffer)
}

// findLast returns the datagram in which a part's record ends, or zero if a part after it is missing.
func (p *parts) findLast(from part, number uint64) (last uint64, unrecoverable bool) {
	if number <= p.forgotten {
		return 0, true
	}
	for count := 0; from.kind != lastPart; count++ {
		if number = p.next[number]; number == 0 || count == maxParts {
			return 0, count == maxParts
		}
		from = p.loose[partName{number, false}]
	}
	return number, false
}

// gather lists a record's parts from the last one back. It returns the datagram of the first, or zero if any is missing.
func (p *parts) gather(last, highest uint64) (first uint64, unrecoverable bool) {
	p.chain = append(p.chain[:0], partName{last, false})
	for first = last; len(p.chain) < maxParts; {
		first -= uint64(p.loose[p.chain[len(p.chain)-1]].back)
		head, tail := partName{first, false}, partName{first, true}
		switch {
		case highest-first >= wide || first <= p.forgotten:
			return 0, true
		case p.loose[head].kind == middlePart:
			p.chain = append(p.chain, head)
		case p.loose[tail].kind == firstPart:
			p.chain = append(p.chain, tail)
			return first, false
		default:
			return 0, false
		}
	}
	return 0, true
}

// join frees those parts. It returns nil if they make no record.
func (p *parts) join() (record []byte) {
	p.joined = p.joined[:0]
	for _, name := range slices.Backward(p.chain) {
		held := p.loose[name]
		if len(p.joined) < protocol.MaxRecord {
			p.joined = append(p.joined, held.buffer[:held.size]...)
		}
		p.release(name, held)
	}
	if len(p.joined) >= protocol.MaxRecord {
		return nil
	}
	return p.joined
}
