package tier

import (
	"slices"
	"time"

	"refrain"
	"refrain/cache"
)

const (
	// Each byte that a recalled page saves allows so many more to be recalled, and so many new bytes allow one.
	recalledPerSaved, newPerRecalled = 3, 4

	// A run reads so many segments ahead at first, and so many more for each that is used, as TCP's slow start asks.
	firstAhead, moreAhead = 4, 2
	mostAhead             = 128

	// mostPlaced bounds the recalls that are remembered.
	mostPlaced = 1024
	// staleAfter is how long a run must have been unused to be over.
	staleAfter = time.Second
)

// A run is one long repeat.
type run struct {
	ahead  int // segments
	usedAt time.Duration
}

// A recall is a segment that is in the stores' memory, or on its way there.
type recall struct {
	segment  id
	run      *run
	pages    []cache.Position
	hand     uint64 // of the store, when it was placed
	isReady  bool
	isWanted bool // its bytes have come by
}

func wholePages(size int) int { return (size + cache.PageSize - 1) &^ (cache.PageSize - 1) }

func (a *Account) mostAllowance() int {
	return max(min(a.scale.store/2, 32<<20), 2*firstAhead*a.scale.segment)
}

// takeHit is for new bytes that have a segment's hook.
func (a *Account) takeHit(link *Link, i id) {
	t := a.tier
	a.forgetEvicted()
	r := a.recalls[i]
	if r != nil && r.isReady && t.now-r.run.usedAt > staleAfter { // or it would have been found in memory
		a.forget(func(other *recall) bool { return other.run == r.run })
		r = nil
	}
	if r != nil {
		a.want(link, r)
	} else if s := t.index.segment(i); s != nil && a.mayRecall(s) && a.isPromising(s) {
		a.readAhead(link, s, &run{ahead: firstAhead, usedAt: t.now})
	}
}

// isPromising reports whether a hit should start a run. Once half of the allowance has gone, it takes a second one
// nearby, and enough must be left for the run to get ahead of the flow.
func (a *Account) isPromising(s *segment) bool {
	if a.allowance > a.mostAllowance()/2 {
		return true
	}
	isSecond := slices.ContainsFunc(a.hits[:], func(hit [2]id) bool { return hit[0] == s.id || hit[1] == s.id })
	copy(a.hits[1:], a.hits[:])
	a.hits[0] = [2]id{s.id, s.next}
	return isSecond && a.allowance >= firstAhead*a.scale.segment
}

// takeUse is for a reference to a recalled page.
func (a *Account) takeUse(link *Link, at cache.Position) {
	a.forgetEvicted()
	page := at - cache.Position(at.Offset())
	for _, r := range slices.Backward(a.placed) {
		if r.pages[0] <= page && page <= r.pages[len(r.pages)-1] && slices.Contains(r.pages, page) {
			a.want(link, r)
			return
		}
	}
}

// want moves a run on to a segment.
func (a *Account) want(link *Link, r *recall) {
	t := a.tier
	r.run.usedAt = t.now
	if !r.isWanted {
		r.isWanted = true
		t.runs = slices.DeleteFunc(t.runs, func(other *run) bool { return other == r.run || t.now-other.usedAt > staleAfter })
		t.runs = append(t.runs, r.run)
		share := a.scale.store / 4 / a.scale.segment / len(t.runs)
		r.run.ahead = max(min(r.run.ahead+moreAhead, share, mostAhead), firstAhead/2)
	}
	a.readAhead(link, t.index.segment(r.segment), r.run)
}

func (a *Account) mayRecall(s *segment) bool {
	isOurs := a.tier.volumes[s.volume].owner == a.owner && (s.flags&wasReceived == 0 || a.terms.BothWays)
	return isOurs && s.flags&(isLost|peerLacks) == 0 && int(s.size) <= a.scale.store/4
}

// readAhead recalls a segment and those after it, unless that has been done.
func (a *Account) readAhead(link *Link, s *segment, run *run) {
	left := run.ahead * a.scale.segment
	for steps := 0; s != nil && left > 0 && steps < 2*mostAhead; steps++ {
		next, size := s.next, int(s.size)
		if a.recalls[s.id] == nil && a.mayRecall(s) {
			if a.allowance < size || len(a.reads) >= mostQueuedReads {
				return
			}
			a.allowance -= size
			a.recall(link, &recall{segment: s.id, run: run})
		}
		s, left = a.tier.index.segment(next), left-size
	}
}

func (a *Account) recall(link *Link, r *recall) {
	t := a.tier
	a.recalls[r.segment] = r
	a.read(r.segment, func(data []byte, done func()) {
		if data == nil {
			delete(a.recalls, r.segment)
			done()
			return
		}
		anchors := make([]refrain.Anchor, 0, len(t.anchors))
		for at := 0; at < len(data); at += cache.PageSize {
			anchors = t.indexer.AppendAnchors(anchors, &t.options, data[at:min(at+cache.PageSize, len(data))], at)
		}
		a.place(link, r, data[:wholePages(len(data))], anchors, done)
	})
}

// place has a worker put a segment in the store. If that has no room now, the run's next step tries again.
func (a *Account) place(link *Link, r *recall, data []byte, anchors []refrain.Anchor, done func()) {
	round, pages := a.round, make([]cache.Position, len(data)/cache.PageSize)
	var hand uint64
	link.order(func() bool {
		hand = a.store.Hand()
		return link.place(pages, data, anchors)
	}, func(placed bool) {
		done()
		if a.round != round {
			return
		}
		s := a.tier.index.segment(r.segment)
		if !placed || s == nil {
			a.allowance += len(data)
			delete(a.recalls, r.segment)
			return
		}
		r.pages, r.hand = pages, hand
		a.placed = append(a.placed, r)
		a.askToLoad(link, r, s.name)
	})
}

// place is for the worker.
func (l *Link) place(pages []cache.Position, data []byte, anchors []refrain.Anchor) bool {
	l.wake() // for the lease
	if !l.shard.Reserve(pages) {
		return false
	}
	for some := range slices.Chunk(anchors, 32) {
		for _, a := range some {
			l.shard.WantKey(a.Key)
		}
		l.shard.Fetch()
		for _, a := range some {
			l.shard.Index(a.Key, pages[a.Offset/cache.PageSize]+cache.Position(a.Offset%cache.PageSize))
		}
	}
	l.shard.Recall(pages, data)
	return true
}

func (a *Account) askToLoad(link *Link, r *recall, n name) {
	t, m := a.tier, &message{kind: load, name: n}
	for _, page := range r.pages {
		m.spans = cache.AppendSpan(m.spans, page, cache.PageSize)
	}
	a.ask(link, m, func(v verdict) {
		s := t.index.segment(r.segment)
		if v == no && s != nil {
			s.flags |= peerLacks
			t.counters.Refused += uint64(s.size)
		}
		if v != yes {
			a.forget(func(other *recall) bool { return other == r })
			return
		}
		if s != nil {
			t.volumes[s.volume].earn(int(s.size))
			t.counters.Recalled += uint64(s.size)
		}
		r.isReady, r.run.usedAt = true, t.now
		link.order(func() bool {
			link.shard.Confirm(r.pages)
			return true
		}, nil)
	})
}

// forget drops some of the recalls that have been placed.
func (a *Account) forget(chosen func(*recall) bool) {
	a.placed = slices.DeleteFunc(a.placed, func(r *recall) bool {
		if !chosen(r) {
			return false
		}
		delete(a.recalls, r.segment)
		return true
	})
}

// forgetEvicted drops those that the store's hand is about to come round to.
func (a *Account) forgetEvicted() {
	lap := uint64(a.scale.store / cache.PageSize * 7 / 8)
	for len(a.placed) > mostPlaced || len(a.placed) > 0 && a.hand > a.placed[0].hand+lap {
		delete(a.recalls, shift(&a.placed).segment)
	}
}
