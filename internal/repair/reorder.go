package repair

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
	"refrain/internal/replay"
)

const (
	leastSlots = 32
	// roomPoll is how often a Sink that has no room is asked again.
	roomPoll = 100 * time.Microsecond
	// lastIndex stands for that of a datagram's last record.
	lastIndex = 0xff
)

// A Sink takes records.
type Sink interface {
	// Deliver takes a record, whose order grows with each that is sent. It may be Early only if it mayWait.
	Deliver(record []byte, order uint64, mayWait bool) Result
	// Room reports whether Deliver can take a record that has waited.
	Room() bool
}

// A Result is what became of a record.
type Result uint8

// The results.
const (
	Applied Result = iota
	Failed         // it did not have its full effect
	Early          // it needs one that has not come, and has had no effect
)

// An Arrival says how a record has come.
type Arrival struct {
	At          Place
	First       uint64 // the datagram in which it starts
	CompletedBy uint64 // the datagram whose verdict depends on it
	Kept        bool   // its sender repairs it
	Rebuilt     bool   // from parity
}

// A ReorderBuffer has the records that wait for an earlier one, or for bytes that they refer to.
type ReorderBuffer struct {
	// Drained says that a held record has left. It is for the caller to clear, once the sender has been told.
	Drained bool

	account  *mem.Account
	window   *replay.Window
	sink     Sink
	counters *Counters

	slots mem.Ring[slot] // up to the highest datagram
	late  slot           // stands in for one before those
	waitingRoom

	held, unordered int    // records, and those of them that were not kept
	oldest          uint64 // no datagram before it has a part of one
	abandoned       uint64 // nothing up to it is waited for, or waits
	releaseAt       time.Duration
	// timeout is the same for all that are held, so that none stops waiting before an earlier one does.
	timeout time.Duration
}

// A slot is what has become of the records that end in a datagram.
type slot struct {
	number  uint64
	dueAt   time.Duration // when it came, or a later one did
	waiting [2]uint64     // a bit for each that is held or incomplete
	first   ticket        // of a list in the order of their indexes
	records uint8
}

func (s *slot) mark(index uint8)   { s.waiting[index/64%2] |= 1 << (index % 64) }
func (s *slot) unmark(index uint8) { s.waiting[index/64%2] &^= 1 << (index % 64) }

type heldRecord struct {
	Arrival
	after       Place
	since       time.Duration // its datagram's dueAt, or long ago if it may not wait
	next        ticket
	start, size int32
	// Its bytes start with its marks, of which so many lie unread from an offset on.
	marks       uint8
	marksAt     uint16
	bodyAt      uint16
	brief, gone bool
}

// Start readies a zero ReorderBuffer.
func (b *ReorderBuffer) Start(account *mem.Account, window *replay.Window, sink Sink, counters *Counters) {
	b.account, b.window = account, window
	b.sink, b.counters = sink, counters
	b.slots = make(mem.Ring[slot], leastSlots)
	b.timeout = Timeout(0)
}

// Trim gives up the memory that is not in use, and returns what is left.
func (b *ReorderBuffer) Trim(now time.Duration) (bytes int) {
	if b.held == 0 {
		var inUse uint64
		for i := range b.slots {
			if s := &b.slots[i]; b.matters(now, s) {
				inUse = max(inUse, b.window.Highest+1-s.number)
			}
		}
		b.slots.Shrink(leastSlots, inUse, b.window.Highest+1)
		b.waitingRoom = waitingRoom{}
	}
	return b.slots.Bytes() + b.records.Bytes() + len(b.bytes)
}

// matters reports whether a record may still have to wait for those of a slot.
func (b *ReorderBuffer) matters(now time.Duration, s *slot) bool {
	return s.number != 0 && now-s.dueAt < 2*b.timeout
}

func (b *ReorderBuffer) hasSlot(number uint64) bool { return number+b.slots.Size() > b.window.Highest }

// Span returns in how many of the newest datagrams records are held.
func (b *ReorderBuffer) Span() uint64 {
	if b.held == 0 {
		return 0
	}
	return b.window.Highest + 1 - b.oldest
}

// Holds reports whether any record waits.
func (b *ReorderBuffer) Holds() bool { return b.held > 0 }

// reach makes a slot for a late datagram, if it can. It moves the others.
func (b *ReorderBuffer) reach(number uint64) {
	for !b.hasSlot(number) {
		if !b.slots.Grow(b.account, wide, b.window.Highest+1) {
			return
		}
	}
}

func (b *ReorderBuffer) slot(now time.Duration, number uint64) *slot {
	if !b.hasSlot(number) {
		b.late = slot{number: number, dueAt: -never}
		return &b.late
	}
	s := b.slots.At(number)
	if s.number != number {
		*s = slot{number: number, dueAt: now}
	}
	return s
}

// MakeRoom comes before a new highest datagram. If there can be no more slots, it lets go of the records that are pushed out.
func (b *ReorderBuffer) MakeRoom(now time.Duration, highest uint64) {
	for len(b.slots) < wide && b.isCrowded(now, highest) {
		if !b.slots.Grow(b.account, wide, b.window.Highest+1) {
			break
		}
	}
	if b.held > 0 && b.oldest+b.slots.Size() <= highest {
		b.abandon(now, highest-b.slots.Size())
		b.sweep(now, true)
	}
}

func (b *ReorderBuffer) isCrowded(now time.Duration, highest uint64) bool {
	size := b.slots.Size()
	if highest-b.window.Highest >= size || b.held > 0 && b.oldest+size <= highest {
		return true
	}
	for n := b.window.Highest + 1; n <= highest; n++ {
		if b.matters(now, b.slots.At(n)) {
			return true
		}
	}
	return false
}

// Expect starts the wait for the datagrams that it has passed.
func (b *ReorderBuffer) Expect(now time.Duration, highest uint64) {
	for n := max(b.window.Highest+1, highest+1-min(b.slots.Size(), highest)); n <= highest; n++ {
		b.slot(now, n)
	}
}

// Announce counts a record that ends at a place, although its other parts may not have come.
func (b *ReorderBuffer) Announce(now time.Duration, at Place) {
	b.reach(at.Number)
	s := b.slot(now, at.Number)
	s.records++
	s.mark(at.Index)
}

// Wake has the next Release try all records, since what they wait for may have come.
func (b *ReorderBuffer) Wake(now time.Duration) { b.releaseAt = now }

func (b *ReorderBuffer) abandon(now time.Duration, number uint64) {
	b.abandoned = max(b.abandoned, number)
	b.Wake(now)
}

// delivered reports whether the record at p has been, as far as that is still known.
func (b *ReorderBuffer) delivered(p Place) bool {
	if p.Number <= b.window.First || b.window.Highest-p.Number >= wide {
		return true
	}
	s, came := b.slots.At(p.Number), b.window.Has(p.Number)
	if !came || s.number != p.Number {
		return came
	}
	if p.Index == lastIndex {
		p.Index = s.records - 1
	}
	return s.waiting[p.Index/64%2]>>(p.Index%64)&1 == 0
}

// Take delivers a record or holds it, for at most timeout. It reports false if that has failed.
func (b *ReorderBuffer) Take(now, timeout time.Duration, record []byte, arrival Arrival) bool {
	if b.held > 0 && timeout < b.timeout {
		b.releaseAt -= b.timeout - timeout
	}
	b.timeout = timeout
	b.reach(arrival.First)
	r := heldRecord{Arrival: arrival, since: b.slot(now, arrival.At.Number).dueAt}
	if !r.Kept {
		r.since = -never
		b.abandon(now, r.At.Number) // the peer has stopped repairing
	} else if !b.findMarks(now, record, &r) {
		return false
	}
	// A group's parity can bring more records than the Sink has promised room for. One that is overdue must not pass others that are.
	if r.Kept && !r.Rebuilt && b.unordered == 0 && (b.held == 0 || now < b.deadline(&r)) {
		if result := b.try(now, record, &r); result != Early {
			return result == Applied
		}
	}
	b.waitsForOrder(now, record, &r) // for its first mark, which says for how long
	if b.hold(now, record, &r) {
		return true
	}
	r.since = -never
	return b.try(now, record, &r) == Applied
}

// findMarks checks a record's marks, and notes where they are.
func (b *ReorderBuffer) findMarks(now time.Duration, record []byte, r *heldRecord) (ok bool) {
	if protocol.Unmarked(record) {
		r.after = b.placeBefore(now, r)
		return true
	}
	count, rest := protocol.CountMarks(record)
	r.marks, r.marksAt = uint8(count), uint16(len(record)-len(rest))
	for range count {
		var mark protocol.Mark
		if mark, rest, ok = protocol.CutMark(rest); !ok || mark.Distance >= r.First {
			return false
		}
	}
	r.bodyAt = uint16(len(record) - len(rest))
	return true
}

func (b *ReorderBuffer) placeBefore(now time.Duration, r *heldRecord) Place {
	switch {
	case r.At.Index > 0:
		return Place{r.At.Number, r.At.Index - 1}
	case r.First < r.At.Number && b.slot(now, r.First).records > 0:
		return Place{r.First, lastIndex}
	}
	return Place{r.First - 1, lastIndex}
}

// deadline returns when a record stops waiting for bytes that it refers to, without which it is lost.
func (b *ReorderBuffer) deadline(r *heldRecord) time.Duration { return r.since + b.timeout }

// orderBy returns when it stops waiting for the record that it follows.
func (b *ReorderBuffer) orderBy(r *heldRecord) time.Duration {
	if r.brief {
		return r.since + briefWait
	}
	return b.deadline(r)
}

func (b *ReorderBuffer) waitsForOrder(now time.Duration, record []byte, r *heldRecord) bool {
	for ; r.marks > 0 && b.delivered(r.after); r.marks-- {
		mark, rest, _ := protocol.CutMark(record[r.marksAt:])
		r.marksAt = uint16(len(record) - len(rest))
		if !mark.Alone {
			r.after, r.brief = Place{r.First - mark.Distance, mark.Index}, mark.Brief
		}
	}
	return now < b.orderBy(r) && r.At.Number > b.abandoned && !b.delivered(r.after)
}

// try delivers a record, unless it is Early and may still wait.
func (b *ReorderBuffer) try(now time.Duration, record []byte, r *heldRecord) Result {
	if b.waitsForOrder(now, record, r) {
		return Early
	}
	if !b.delivered(r.after) {
		b.counters.Expired++
	}
	r.after, r.brief = Place{}, false
	r.marks = 0
	mayWait := now < b.deadline(r) && r.At.Number > b.abandoned
	result := b.sink.Deliver(record[r.bodyAt:], r.At.Order(), mayWait)
	if result != Early {
		b.slot(now, r.At.Number).unmark(r.At.Index)
	}
	return result
}

// hold reports false if there is no room.
func (b *ReorderBuffer) hold(now time.Duration, record []byte, r *heldRecord) bool {
	if !b.hasSlot(r.At.Number) {
		return false
	}
	quarters := b.prepare(b.account, len(record))
	if b.held > 0 && max(quarters, int(4*(b.window.Highest-b.oldest)/wide)) >= 3 {
		b.abandon(now, b.earliest().At.Number) // early enough for the oldest to leave in order
	}
	added, ok := b.enter(r, record)
	if !ok {
		return false
	}

	s := b.slot(now, r.At.Number)
	s.mark(r.At.Index)
	link := &s.first
	for *link != 0 && b.record(*link).At.Index < r.At.Index {
		link = &b.record(*link).next
	}
	b.record(added).next, *link = *link, added

	if b.held == 0 {
		b.oldest, b.releaseAt = r.First, never
	}
	b.oldest = min(b.oldest, r.First)
	b.releaseAt = min(b.releaseAt, b.orderBy(r))
	b.held++
	if !r.Kept {
		b.unordered++
	}
	b.counters.Held++
	return true
}

// Release delivers the records that need wait no longer, and returns when to call it again.
func (b *ReorderBuffer) Release(now time.Duration) (due time.Duration) {
	if b.held == 0 {
		return never
	}
	if now >= b.releaseAt {
		b.sweep(now, false)
	}
	return max(b.releaseAt, now+roomPoll)
}

// sweep tries each held record, in the order in which they were sent. With force it does not wait for room.
func (b *ReorderBuffer) sweep(now time.Duration, force bool) {
	oldest, due := b.window.Highest, never
	for n := b.oldest; n <= b.window.Highest && b.held > 0; n++ {
		s := b.slots.At(n)
		for link := &s.first; s.number == n && *link != 0; {
			r := b.record(*link)
			record := b.bytes[r.start:][:r.size]
			if !force && !b.waitsForOrder(now, record, r) && !b.sink.Room() {
				return
			}
			result := b.try(now, record, r)
			if result == Early {
				oldest, due = min(oldest, r.First), min(due, b.orderBy(r))
				link = &r.next
				continue
			}
			if result == Failed {
				b.window.Fail(r.CompletedBy)
			}
			*link = r.next
			b.drop(r)
		}
	}
	b.oldest, b.releaseAt = oldest, due
}

func (b *ReorderBuffer) drop(r *heldRecord) {
	b.leave(r)
	b.held--
	if !r.Kept {
		b.unordered--
	}
	b.Drained = true
}
