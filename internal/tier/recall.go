package tier

import (
	"slices"
	"time"

	"refrain"
	"refrain/cache"
)

const (
	// A run may recall so many bytes for each that it has saved.
	recalledPerSaved = 4
	// So many bytes that are new, or saved, add one to an account's allowance.
	newPerAllowed, savedPerAllowed = 4, 2

	// A run reads so many segments ahead at first, and so many more for each that is used, as TCP's slow start asks.
	firstAhead, moreAhead = 4, 2
	mostAhead             = 128

	// mostPlaced bounds the recalls that are remembered.
	mostPlaced = 1024
	// staleAfter is how long a run must have been unused to be over.
	staleAfter = time.Second
	// settleWithin is how long hits may still come for a segment that is ready.
	settleWithin = 20 * time.Millisecond
)

// A run is one long repeat.
type run struct {
	ahead     int // segments
	allowance int // bytes that it may recall
	usedAt    time.Duration
}

// A recall is a segment that is in the stores' memory, or on its way there.
type recall struct {
	segment  id
	run      *run
	pages    []cache.Position
	hand     uint64        // of the store, when it was placed
	readyAt  time.Duration // or never
	hits     int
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
	if r != nil && t.now-r.readyAt > settleWithin { // it would have been found in memory, if it were still there
		isOver := t.now-r.run.usedAt > staleAfter
		a.forget(func(other *recall) bool { return other == r || isOver && other.run == r.run })
		r = nil
	}
	if r != nil {
		a.takeEarlyHit(link, r)
	} else if s := t.index.segment(i); s != nil && a.mayRecall(s) && a.isPromising(s) {
		first := firstAhead * a.scale.segment
		a.allowance = max(a.allowance-first, 0)
		a.readAhead(link, s, &run{ahead: firstAhead, allowance: first, usedAt: t.now})
	}
}

// takeEarlyHit is for a flow that is ahead of its run. The run earns what it would have saved, so that it can catch up.
func (a *Account) takeEarlyHit(link *Link, r *recall) {
	r.hits++
	if r.hits > 1 && r.hits <= mostHooks {
		a.earn(link, r, a.scale.segment/mostHooks)
	}
}

// isPromising reports whether a hit should start a run. The less allowance is left, the more hits it takes nearby.
func (a *Account) isPromising(s *segment) bool {
	hits := 1
	for _, hit := range a.hits {
		if hit[0] == s.id || hit[1] == s.id {
			hits++
		}
	}
	copy(a.hits[1:], a.hits[:])
	a.hits[0] = [2]id{s.id, s.next}
	return a.allowance > a.mostAllowance()/2 || hits > 1 && a.allowance >= firstAhead*a.scale.segment || hits >= mostHooks*3/4
}

// takeUse is for references to so many bytes of recalled pages, near a position.
func (a *Account) takeUse(link *Link, at cache.Position, bytes int) {
	page := at - cache.Position(at.Offset())
	for _, r := range slices.Backward(a.placed) {
		if r.pages[0] <= page && page <= r.pages[len(r.pages)-1] && slices.Contains(r.pages, page) {
			a.earn(link, r, bytes)
			return
		}
	}
}

// earn moves a run on to a segment, of which so many bytes have come by.
func (a *Account) earn(link *Link, r *recall, bytes int) {
	t := a.tier
	r.run.allowance = min(r.run.allowance+recalledPerSaved*bytes, a.mostAllowance())
	r.run.usedAt = t.now
	if !r.isWanted {
		r.isWanted = true
		copy(t.runs[1:], t.runs[:])
		t.runs[0] = r.run
		r.run.ahead = max(min(r.run.ahead+moreAhead, a.shareOf(r.run), mostAhead), firstAhead)
	}
	a.readAhead(link, t.index.segment(r.segment), r.run)
}

// shareOf divides a quarter of the store among the runs by how fast they go, in segments.
func (a *Account) shareOf(r *run) int {
	own, all := 0, 0
	for _, other := range a.tier.runs {
		if other == r {
			own++
		}
		if other != nil && a.tier.now-other.usedAt <= staleAfter {
			all++
		}
	}
	return a.scale.store / 4 / a.scale.segment * own / all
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
		if r := a.recalls[s.id]; r != nil && r.run.ahead < run.ahead {
			r.run = run
		} else if r == nil && a.mayRecall(s) {
			if run.allowance < size || len(a.reads) >= mostQueuedReads {
				return
			}
			run.allowance -= size
			a.recall(link, &recall{segment: s.id, run: run, readyAt: never})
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
			r.run.allowance += len(data)
			delete(a.recalls, r.segment)
			return
		}
		a.forgetEvicted()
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
		r.readyAt, r.run.usedAt = t.now, t.now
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

// forgetEvicted drops those that the store's hand has probably taken. It spares pages that have not been used yet.
func (a *Account) forgetEvicted() {
	lap := uint64(a.scale.store / cache.PageSize)
	excess := len(a.placed) - mostPlaced
	a.forget(func(r *recall) bool {
		excess--
		return excess >= 0 || r.isWanted && a.hand > r.hand+lap || a.hand > r.hand+cache.RecalledLaps*lap
	})
}
