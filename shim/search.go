package shim

import (
	"math/bits"

	"refrain"
	"refrain/cache"
)

const (
	minMatch   = 16  // shorter repeats are left to compression
	goodEnough = 256 // a repeat so long that the older candidate is not tried
)

// sample selects the body's anchors, at the period that suits its content.
func (e *Encoder) sample(j *job) {
	body, period := j.frame[j.split:], e.options.Period
	j.treatment, j.sampled = Searched, true
	if j.sampler.Census(body).Opaque() {
		j.treatment, period = SearchedOpaque, e.options.PeriodOpaque
	}
	if period == 0 {
		j.treatment = Skipped
	}
	j.anchors = j.sampler.Anchors(body, e.options.Selector, period)
	for _, a := range j.anchors {
		e.shard.PrefetchKey(a.Key)
	}
}

// search sets e.matches to the repeats in the body. It returns the bytes that they
// cover and their number, not counting the cuts at the ends of pages.
func (e *Encoder) search(j *job) (matched, repeats int) {
	body, end := j.frame[j.split:], 0
	e.matches = e.matches[:0]
	var next cache.Position
	take := func(start, n int, at cache.Position) {
		next, end = e.addMatch(start, n, at), start+n
		matched += n
		repeats++
	}
	// A repeat that ran to the end of the flow's last frame most likely goes on.
	if at := j.flow.next; at != 0 {
		if n := e.growForward(at, body); n >= minMatch {
			take(0, n, at)
		}
	}
	if end < len(body) {
		if !j.sampled {
			e.sample(j)
		}
		e.prefetchCandidates(j.anchors, end)
		for _, a := range j.anchors {
			if a.Offset+refrain.Window-minMatch < end {
				continue
			}
			if len(e.matches) > maxMatches-2*maxPlacements {
				break
			}
			if start, n, at := e.longest(body, end, a); n >= minMatch {
				take(start, n, at)
			}
		}
		e.reindex(j.anchors)
	}
	if j.flow.next = 0; end == len(body) {
		j.flow.next = next
	}
	return matched, repeats
}

// reindex renews the entries of long repeats. The index forgets in order of age, and
// would otherwise lose the very pages that LSA spares.
func (e *Encoder) reindex(anchors []refrain.Anchor) {
	for _, m := range e.matches {
		for ; m.n > goodEnough && len(anchors) > 0 && anchors[0].Offset < m.start+m.n; anchors = anchors[1:] {
			if a := anchors[0]; a.Offset >= m.start {
				e.shard.Index(a.Key, m.at+cache.Position(a.Offset-m.start))
			}
		}
	}
}

func (e *Encoder) prefetchCandidates(anchors []refrain.Anchor, from int) {
	var last cache.Position
	for _, a := range anchors {
		// Candidates that line up are one repeat, which the processor fetches ahead by itself.
		if newer, _ := e.shard.Lookup(a.Key); newer != 0 && a.Offset >= from && newer-cache.Position(a.Offset) != last {
			e.shard.Prefetch(newer)
			last = newer - cache.Position(a.Offset)
		}
	}
}

// longest grows the anchor's candidates, no further back than floor, and returns the longer.
func (e *Encoder) longest(body []byte, floor int, a refrain.Anchor) (start, n int, at cache.Position) {
	newer, older := e.shard.Lookup(a.Key)
	for _, p := range [...]cache.Position{newer, older} {
		if p == 0 || n >= goodEnough {
			break
		}
		from := a.Offset
		if overlap := floor - from; overlap > 0 {
			if p.Offset()+overlap >= cache.PageSize {
				continue
			}
			from, p = floor, p+cache.Position(overlap)
		}
		ahead := e.growForward(p, body[from:])
		if ahead == 0 {
			continue
		}
		if behind, first := e.growBackward(p, body[floor:from]); behind+ahead > n {
			start, n, at = from-behind, behind+ahead, first
		}
	}
	return start, n, at
}

// growForward returns how many of data's first bytes are stored from p on, across pages.
func (e *Encoder) growForward(p cache.Position, data []byte) (n int) {
	for pages := 0; p != 0 && pages < maxPlacements; pages++ {
		_, stored := e.shard.View(p)
		same := commonPrefix(stored, data[n:])
		if n += same; n == len(data) || p.Offset()+same < cache.PageSize {
			break
		}
		p = e.shard.Advance(p, same)
	}
	return n
}

// growBackward returns how many of data's last bytes are stored just before p, and where they start.
func (e *Encoder) growBackward(p cache.Position, data []byte) (n int, first cache.Position) {
	before, _ := e.shard.View(p)
	n = commonSuffix(before, data)
	if first = p - cache.Position(n); n == len(data) || first.Offset() > 0 {
		return n, first
	}
	last := e.shard.Previous(first)
	before, from := e.shard.View(last)
	if len(from) == 0 {
		return n, first
	}
	more := commonSuffix(before[:len(before)+1], data[:len(data)-n])
	if more == 0 {
		return n, first
	}
	return n + more, last + 1 - cache.Position(more)
}

// addMatch notes a repeat, cut at the ends of pages, and returns the position after it.
func (e *Encoder) addMatch(start, n int, at cache.Position) cache.Position {
	for n > 0 {
		part := min(n, cache.PageSize-at.Offset())
		e.matches = append(e.matches, match{start, part, at})
		start, n, at = start+part, n-part, e.shard.Advance(at, part)
	}
	return at
}

func commonPrefix(a, b []byte) (n int) {
	size := min(len(a), len(b))
	for a, b = a[:size], b[:size]; n+8 <= size; n += 8 {
		if difference := le.Uint64(a[n:]) ^ le.Uint64(b[n:]); difference != 0 {
			return n + bits.TrailingZeros64(difference)/8
		}
		// What has come this far is often equal to its end, which vector code finds faster.
		if n == 56 && string(a) == string(b) {
			return size
		}
	}
	for n < size && a[n] == b[n] {
		n++
	}
	return n
}

func commonSuffix(a, b []byte) (n int) {
	size := min(len(a), len(b))
	for a, b = a[len(a)-size:], b[len(b)-size:]; n+8 <= size; n += 8 {
		if difference := le.Uint64(a[size-n-8:]) ^ le.Uint64(b[size-n-8:]); difference != 0 {
			return n + bits.LeadingZeros64(difference)/8
		}
	}
	for n < size && a[size-n-1] == b[size-n-1] {
		n++
	}
	return n
}
