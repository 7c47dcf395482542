package keeper

import (
	"bytes"
	"slices"
	"time"

	"refrain/cache"
)

// Each end offers the sums of its store's dormant pages, and the other answers which its mirror has too.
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
func (k *Keeper) Hear(now time.Duration, epoch uint64, message []byte) {
	k.mutex.Lock()
	defer k.mutex.Unlock()
	k.now = now
	if epoch == k.epoch {
		k.hear(message)
	}
}

func (k *Keeper) hear(message []byte) {
	const mostRuns = cache.MaxSize / cache.PageSize / groupPages
	if len(message) < headSize || message[1] > 1 || be.Uint32(message[2:]) >= mostRuns {
		return
	}
	r, body := run{message[1] == 1, int(be.Uint32(message[2:]))}, message[headSize:]
	first, _ := r.pages(0, k.pages)
	switch {
	case first == k.pages:
	case message[0] == answer && len(message) == answerSize:
		k.takeAnswer(r, body)
	case message[0] != offer || len(body) > 8*groupPages || len(body)%8 != 0:
	case k.isSurveyed(r):
		k.takeOffer(r, body)
	case len(k.early) < 4*mostAsked:
		k.early = append(k.early, bytes.Clone(message))
	}
}

func (k *Keeper) isSurveyed(r run) bool {
	_, end := r.pages(groupPages-1, k.pages)
	return end <= k.surveyed
}

// sumOf returns zero for a unit without dormant pages, and how many it has.
func (k *Keeper) sumOf(s *side, r run, unit int) (sum uint64, dormant int) {
	first, end := r.pages(unit, k.pages)
	sums := k.page[:0]
	for _, e := range s.entries[first:end] {
		sums = be.AppendUint64(sums, e.offered)
		if e.offered != 0 {
			sum = e.offered
			dormant++
		}
	}
	if r.ofGroups && dormant > 0 {
		sum = k.crypter.sum(first, 0, 0, sums)
	}
	return sum, dormant
}

func (k *Keeper) wake(s *side, r run, unit int) {
	first, end := r.pages(unit, k.pages)
	for number := first; number < end; number++ {
		if s.entries[number].offered != 0 {
			s.Wake(number)
			s.dormant = max(s.dormant-1, 0)
			k.agreed++
			k.counters.RestoredBytes += cache.PageSize
		}
	}
}

// takeOffer gives the same answer each time, since the sums of a survey do not change.
func (k *Keeper) takeOffer(r run, sums []byte) {
	s := &k.sides[received]
	var same [groupPages / 8]byte
	for unit := range len(sums) / 8 {
		theirs := be.Uint64(sums[8*unit:])
		ours, _ := k.sumOf(s, r, unit)
		agrees := theirs != 0 && ours == theirs
		if agrees {
			same[unit/8] |= 1 << (unit % 8)
		}
		switch {
		case k.answered[r]:
		case agrees:
			k.wake(s, r, unit)
		case theirs != 0 && !r.ofGroups:
			k.differing++
		}
	}
	if k.answered == nil {
		k.answered = map[run]bool{}
	}
	k.answered[r], k.heardAt = true, k.now
	k.config.Tell(k.epoch, append(r.head(answer), same[:]...))
}

func (k *Keeper) takeAnswer(r run, same []byte) {
	i := slices.IndexFunc(k.asked, func(q question) bool { return q.run == r })
	if i < 0 {
		return
	}
	k.asked = slices.Delete(k.asked, i, i+1)
	s := &k.sides[sent]
	for unit := range groupPages {
		switch _, dormant := k.sumOf(s, r, unit); {
		case dormant == 0:
		case same[unit/8]>>(unit%8)&1 != 0:
			k.wake(s, r, unit)
		case r.ofGroups:
			k.toDetail = append(k.toDetail, run{index: r.index*groupPages + unit})
		default:
			s.entries[r.index*groupPages+unit].refused = true
			s.dormant--
			k.differing++
		}
	}
}

// makeOffer returns no bytes if there is nothing in the run.
func (k *Keeper) makeOffer(r run) []byte {
	message, size := r.head(offer), 0
	for unit := range groupPages {
		sum, _ := k.sumOf(&k.sides[sent], r, unit)
		message = be.AppendUint64(message, sum)
		if sum != 0 {
			size = len(message)
		}
	}
	return message[:size]
}

// nextToOffer returns false if there is nothing, for now.
func (k *Keeper) nextToOffer() (r run, ok bool) {
	r = run{ofGroups: true, index: k.nextRun}
	if first, _ := r.pages(0, k.pages); first < k.pages && k.isSurveyed(r) {
		k.nextRun++
		return r, true
	}
	if len(k.toDetail) == 0 {
		return run{}, false
	}
	r, k.toDetail = k.toDetail[0], k.toDetail[1:]
	return r, true
}

// agree sends what is due, and returns when more is.
func (k *Keeper) agree() (due time.Duration) {
	due = k.now + time.Hour
	if k.pages == 0 {
		return due
	}
	if k.surveyed%(groupPages*groupPages) == 0 || k.surveyed == k.pages {
		early := k.early
		k.early = nil
		for _, message := range early {
			k.hear(message)
		}
	}
	for len(k.asked) < mostAsked {
		r, ok := k.nextToOffer()
		if !ok {
			break
		}
		if len(k.makeOffer(r)) > 0 {
			k.asked = append(k.asked, question{run: r, timeout: firstTimeout})
		}
	}
	for i := range k.asked {
		q := &k.asked[i]
		if k.now >= q.dueAt {
			k.config.Tell(k.epoch, k.makeOffer(q.run))
			q.dueAt, q.timeout = k.now+q.timeout, min(2*q.timeout, lastTimeout)
		}
		due = min(due, q.dueAt)
	}
	if k.surveyed < k.pages || len(k.asked) > 0 {
		k.heardAt = k.now
		return due
	}
	return min(due, k.conclude())
}

// conclude says how it has gone, once the peer seems to be done too.
func (k *Keeper) conclude() (due time.Duration) {
	due = k.heardAt + quietAfter
	if k.sides[received].dormant > 0 { // it may still be loading
		due += 3 * quietAfter
	}
	if !k.concluded && k.now < due {
		return due
	}
	if !k.concluded {
		k.concluded = true
		k.sides[received].dormant = 0
		k.noteOutcome()
	}
	return k.now + time.Hour
}
