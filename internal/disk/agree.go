package disk

import (
	"bytes"
	"slices"
	"time"

	"refrain/cache"
)

// Each end offers the sums of its store's suspended pages, and the other answers which its mirror has too.
// A sum stands for a group of pages at first, and only the groups that differ are offered page by page.

// The first byte of a message. The stores' owner may use those below for its own.
const (
	offer = 3 + iota
	answer
)

const (
	headSize   = 6 // the kind, and a run
	answerSize = headSize + groupPages/8
	mostAsked  = 32 // offers that await their answers

	firstTimeout, lastTimeout = 1500 * time.Millisecond, 12 * time.Second
	// quietAfter is how long after the peer's last offer it is taken to have no more.
	quietAfter = time.Second
)

// A run is up to groupPages units in a row. Each is a page, or a whole group.
type run struct {
	ofGroups bool
	index    int
}

func (r run) unitPages() int {
	if r.ofGroups {
		return groupPages
	}
	return 1
}

// pages returns the range of one of its units, which is empty beyond the last page.
func (r run) pages(unit, pageCount int) (first, end int) {
	first = min((r.index*groupPages+unit)*r.unitPages(), pageCount)
	return first, min(first+r.unitPages(), pageCount)
}

func (r run) head(kind byte) []byte {
	head := []byte{kind, 0}
	if r.ofGroups {
		head[1] = 1
	}
	return be.AppendUint32(head, uint32(r.index))
}

type question struct {
	run
	dueAt, timeout time.Duration
}

type agreement struct {
	nextRun  int   // of groups, to be offered
	toDetail []run // groups that differ
	asked    []question
	early    [][]byte // the peer's offers, of pages that have not been surveyed yet
	answered map[run]bool

	agreed, differing uint64 // pages, of both directions
	heardAt           time.Duration
	concluded         bool
}

// Hear takes a message from the peer's Tell. It is for the goroutine that calls Step.
func (b *Backing) Hear(now time.Duration, epoch uint64, message []byte) {
	b.mutex.Lock()
	defer b.mutex.Unlock()
	b.now = now
	if epoch == b.epoch {
		b.hear(message)
	}
}

func (b *Backing) hear(message []byte) {
	const mostRuns = cache.MaxSize / cache.PageSize / groupPages
	if len(message) < headSize || message[1] > 1 || be.Uint32(message[2:]) >= mostRuns {
		return
	}
	r, body := run{message[1] == 1, int(be.Uint32(message[2:]))}, message[headSize:]
	first, _ := r.pages(0, b.pages)
	switch {
	case first == b.pages:
	case message[0] == answer && len(message) == answerSize:
		b.takeAnswer(r, body)
	case message[0] != offer || len(body) > 8*groupPages || len(body)%8 != 0:
	case b.isSurveyed(r):
		b.takeOffer(r, body)
	case len(b.early) < 4*mostAsked:
		b.early = append(b.early, bytes.Clone(message))
	}
}

func (b *Backing) isSurveyed(r run) bool {
	_, end := r.pages(groupPages-1, b.pages)
	return end <= b.surveyed
}

// sumOf returns zero for a unit without suspended pages, and how many it has.
func (b *Backing) sumOf(s *side, r run, unit int) (sum uint64, suspended int) {
	first, end := r.pages(unit, b.pages)
	sums := b.page[:0]
	for _, e := range s.entries[first:end] {
		sums = be.AppendUint64(sums, e.offered)
		if e.offered != 0 {
			sum = e.offered
			suspended++
		}
	}
	if r.ofGroups && suspended > 0 {
		sum = b.crypter.sum(first, 0, 0, sums)
	}
	return sum, suspended
}

func (b *Backing) wake(s *side, r run, unit int) {
	first, end := r.pages(unit, b.pages)
	for number := first; number < end; number++ {
		if s.entries[number].offered != 0 {
			s.Wake(number)
			s.suspended = max(s.suspended-1, 0)
			b.agreed++
			b.counters.RestoredBytes += cache.PageSize
		}
	}
}

// takeOffer gives the same answer each time, since the sums of a survey do not change.
func (b *Backing) takeOffer(r run, sums []byte) {
	s := &b.sides[received]
	var same [groupPages / 8]byte
	for unit := range len(sums) / 8 {
		theirs := be.Uint64(sums[8*unit:])
		ours, _ := b.sumOf(s, r, unit)
		agrees := theirs != 0 && ours == theirs
		if agrees {
			same[unit/8] |= 1 << (unit % 8)
		}
		switch {
		case b.answered[r]:
		case agrees:
			b.wake(s, r, unit)
		case theirs != 0 && !r.ofGroups:
			b.differing++
		}
	}
	if b.answered == nil {
		b.answered = map[run]bool{}
	}
	b.answered[r], b.heardAt = true, b.now
	b.config.Tell(b.epoch, append(r.head(answer), same[:]...))
}

func (b *Backing) takeAnswer(r run, same []byte) {
	i := slices.IndexFunc(b.asked, func(q question) bool { return q.run == r })
	if i < 0 {
		return
	}
	b.asked = slices.Delete(b.asked, i, i+1)
	s := &b.sides[sent]
	for unit := range groupPages {
		switch _, suspended := b.sumOf(s, r, unit); {
		case suspended == 0:
		case same[unit/8]>>(unit%8)&1 != 0:
			b.wake(s, r, unit)
		case r.ofGroups:
			b.toDetail = append(b.toDetail, run{index: r.index*groupPages + unit})
		default:
			s.entries[r.index*groupPages+unit].refused = true
			s.suspended--
			b.differing++
		}
	}
}

// makeOffer returns no bytes if there is nothing in the run.
func (b *Backing) makeOffer(r run) []byte {
	message, size := r.head(offer), 0
	for unit := range groupPages {
		sum, _ := b.sumOf(&b.sides[sent], r, unit)
		message = be.AppendUint64(message, sum)
		if sum != 0 {
			size = len(message)
		}
	}
	return message[:size]
}

// nextToOffer returns false if there is nothing, for now.
func (b *Backing) nextToOffer() (r run, ok bool) {
	r = run{ofGroups: true, index: b.nextRun}
	if first, _ := r.pages(0, b.pages); first < b.pages && b.isSurveyed(r) {
		b.nextRun++
		return r, true
	}
	if len(b.toDetail) == 0 {
		return run{}, false
	}
	r, b.toDetail = b.toDetail[0], b.toDetail[1:]
	return r, true
}

// agree sends what is due, and returns when more is.
func (b *Backing) agree() (due time.Duration) {
	due = b.now + time.Hour
	if b.pages == 0 {
		return due
	}
	if b.surveyed%(groupPages*groupPages) == 0 || b.surveyed == b.pages {
		early := b.early
		b.early = nil
		for _, message := range early {
			b.hear(message)
		}
	}
	for len(b.asked) < mostAsked {
		r, ok := b.nextToOffer()
		if !ok {
			break
		}
		if len(b.makeOffer(r)) > 0 {
			b.asked = append(b.asked, question{run: r, timeout: firstTimeout})
		}
	}
	for i := range b.asked {
		q := &b.asked[i]
		if b.now >= q.dueAt {
			b.config.Tell(b.epoch, b.makeOffer(q.run))
			q.dueAt, q.timeout = b.now+q.timeout, min(2*q.timeout, lastTimeout)
		}
		due = min(due, q.dueAt)
	}
	if b.surveyed < b.pages || len(b.asked) > 0 {
		b.heardAt = b.now
		return due
	}
	return min(due, b.conclude())
}

// conclude says how it has gone, once the peer seems to be done too.
func (b *Backing) conclude() (due time.Duration) {
	due = b.heardAt + quietAfter
	if b.sides[received].suspended > 0 { // it may still be loading
		due += 3 * quietAfter
	}
	if !b.concluded && b.now < due {
		return due
	}
	if !b.concluded {
		b.concluded = true
		b.sides[received].suspended = 0
		b.noteOutcome()
	}
	return b.now + time.Hour
}
