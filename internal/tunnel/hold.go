package tunnel

import "time"

const (
	heldMemory  = wide * MaxDatagram
	heldRecords = 1 << 16
	// roomPoll is how often a Codec that has no room is asked again.
	roomPoll = 100 * time.Microsecond
)

// holder has the records that wait for an earlier one, or for bytes that they refer to.
// Their descriptions and their bytes are two rings, in the order of arrival.
type holder struct {
	slots      [wide]slot
	ring       [heldRecords]heldRecord
	head, tail uint32
	bytes      []byte
	end        int // of the newest record's bytes

	held, unordered int    // records, and those of them that were not kept
	oldest          uint64 // no datagram before it has a part of one
	abandoned       uint64 // nothing up to it is waited for, or waits
	releaseAt       time.Duration
}

// A slot is what has become of the records that end in a datagram.
type slot struct {
	number  uint64
	dueAt   time.Duration // when it came, or a later one did
	waiting [2]uint64     // a bit for each that is held or incomplete
	first   *heldRecord   // of a list in the order of their indexes
	records uint8
}

func (s *slot) mark(index uint8)   { s.waiting[index/64%2] |= 1 << (index % 64) }
func (s *slot) unmark(index uint8) { s.waiting[index/64%2] &^= 1 << (index % 64) }

type heldRecord struct {
	at, after   place
	first       uint64        // datagram
	completedBy uint64        // the datagram whose verdict depends on it
	orderBy     time.Duration // when it stops waiting for the record that it follows
	deadline    time.Duration // and for bytes that it refers to, without which it would be lost
	next        *heldRecord
	start, size int32
	kept, gone  bool
}

func (l *Lane) slot(number uint64) *slot {
	s := &l.slots[number%wide]
	if s.number != number {
		*s = slot{number: number, dueAt: l.now}
	}
	return s
}

// expect makes room for the datagrams up to a new highest, and starts the wait for those that it has passed.
func (l *Lane) expect(number uint64, how carriage) {
	if l.held > 0 && l.oldest+wide <= number {
		l.abandon(number - wide)
		l.sweep(true)
	}
	if how == once && !l.reports() {
		return
	}
	if how != once && number > l.highest+1 {
		l.reportUntil = l.now + lossMemory
	}
	for n := number - min(number-l.highest, wide) + 1; n <= number; n++ {
		l.slot(n)
	}
}

func (l *Lane) abandon(number uint64) {
	l.abandoned = max(l.abandoned, number)
	l.releaseAt = l.now
}

// delivered reports whether the record at p has been, as far as that is still known.
func (l *Lane) delivered(p place) bool {
	if p.number <= l.first || l.highest-p.number >= wide {
		return true
	}
	s := &l.slots[p.number%wide]
	if !l.seen.has(p.number) || s.number != p.number {
		return l.seen.has(p.number)
	}
	if p.index == lastIndex {
		p.index = s.records - 1
	}
	return s.waiting[p.index/64%2]>>(p.index%64)&1 == 0
}

// order delivers a record or holds it. It reports false if that has failed.
func (l *Lane) order(record []byte, r heldRecord, how carriage) bool {
	s := l.slot(r.at.number)
	r.kept = how != once
	if r.kept {
		var wait time.Duration
		var ok bool
		if record, r.after, wait, ok = l.readMark(record, r.first, r.at); !ok {
			return false
		}
		r.orderBy, r.deadline = s.dueAt+wait, s.dueAt+l.repairTimeout()
	} else {
		l.abandon(r.at.number) // the peer has stopped repairing
	}
	// A group's parity can bring more records than the Codec has promised room for.
	if r.kept && how != rebuilt && l.unordered == 0 {
		if result := l.try(record, &r); result != Early {
			return result == Applied
		}
	}
	if l.hold(record, &r) {
		return true
	}
	r.orderBy, r.deadline = 0, 0
	return l.try(record, &r) == Applied
}

func (l *Lane) waitsItsTurn(r *heldRecord) bool {
	return l.now < r.orderBy && r.at.number > l.abandoned && !l.delivered(r.after)
}

// try delivers a record, unless it is Early and may still wait.
func (l *Lane) try(record []byte, r *heldRecord) Result {
	if l.waitsItsTurn(r) {
		return Early
	}
	if !l.delivered(r.after) {
		l.Counters.Repair.Expired++
	}
	r.after, r.orderBy = place{}, r.deadline
	mayWait := l.now < r.deadline && r.at.number > l.abandoned
	result := l.codec.Deliver(record, r.at.order(), mayWait)
	if result != Early {
		l.slot(r.at.number).unmark(r.at.index)
	}
	return result
}

// hold reports false if there is no room.
func (l *Lane) hold(record []byte, r *heldRecord) bool {
	start, used := l.allocate(len(record))
	count := int(l.head - l.tail)
	if l.held > 0 && max(4*used/heldMemory, 4*count/heldRecords, int(4*(l.highest-l.oldest)/wide)) >= 3 {
		l.abandon(l.earliest().at.number) // early enough for the oldest to leave in order
	}
	if used > heldMemory || count == heldRecords {
		return false
	}
	held := &l.ring[l.head%heldRecords]
	l.head++
	*held = *r
	held.start, held.size = int32(start), int32(copy(l.bytes[start:], record))
	l.end = start + len(record)

	s := l.slot(r.at.number)
	s.mark(r.at.index)
	link := &s.first
	for *link != nil && (*link).at.index < r.at.index {
		link = &(*link).next
	}
	held.next, *link = *link, held

	if l.held == 0 {
		l.oldest, l.releaseAt = r.first, never
	}
	l.oldest = min(l.oldest, r.first)
	l.releaseAt = min(l.releaseAt, r.orderBy)
	l.held++
	if !r.kept {
		l.unordered++
	}
	l.Counters.Repair.Held++
	return true
}

func (h *holder) earliest() *heldRecord { return &h.ring[h.tail%heldRecords] }

// allocate returns where size more bytes go, and how much of the ring would then be in use.
func (h *holder) allocate(size int) (start, used int) {
	if h.head == h.tail {
		return 0, size
	}
	oldest := int(h.earliest().start)
	switch {
	case h.end < oldest:
		return h.end, heldMemory - oldest + h.end + size + 1
	case h.end+size <= heldMemory:
		return h.end, h.end + size - oldest
	}
	return 0, heldMemory - oldest + size + 1
}

// release delivers the records that need wait no longer, and returns when to call it again.
func (l *Lane) release() (due time.Duration) {
	if l.repair == nil || l.held == 0 {
		return never
	}
	if l.now >= l.releaseAt {
		l.sweep(false)
	}
	return max(l.releaseAt, l.now+roomPoll)
}

// sweep tries each held record, in the order in which they were sent. With force it does not wait for room.
func (l *Lane) sweep(force bool) {
	oldest, due := l.highest, never
	for n := l.oldest; n <= l.highest && l.held > 0; n++ {
		for link := &l.slots[n%wide].first; *link != nil; {
			r := *link
			if !force && !l.waitsItsTurn(r) && !l.codec.Room() {
				return
			}
			result := l.try(l.bytes[r.start:][:r.size], r)
			if result == Early {
				oldest, due = min(oldest, r.first), min(due, r.orderBy)
				link = &r.next
				continue
			}
			if result == Failed {
				l.fail(r.completedBy)
			}
			*link = r.next
			l.drop(r)
		}
	}
	l.oldest, l.releaseAt = oldest, due
}

func (l *Lane) drop(r *heldRecord) {
	r.gone = true
	l.held--
	if !r.kept {
		l.unordered--
	}
	for l.tail != l.head && l.earliest().gone {
		l.tail++
	}
	l.ackAtOnce = true
}
