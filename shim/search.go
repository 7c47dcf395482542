package shim

import (
	"refrain"
	"refrain/cache"
	"refrain/internal/vector"
)

const (
	minMatch    = 16  // shorter repeats are left to compression
	minShared   = 64  // and so are these in a block, or twice as long in the stream
	longRepeat  = 768 // one so long that it will probably cover the flow's next frame too
	maxResumed  = 16  // pieces of one repeat in a frame
	goodEnough  = 256 // a repeat so long that the older candidate is not tried
	spareRoom   = 2 * maxPlacements
	fewPerFrame = 8 // repeats
)

// A finding is what a search has so far.
type finding struct {
	end, last        int            // of the last repeat, and its length
	next             cache.Position // where it would go on
	matched, repeats int            // not counting the cuts at the ends of pages
	longestGap       int
}

func (e *Encoder) take(f *finding, start, n int, at cache.Position) {
	f.next = e.addMatch(start, n, at)
	f.longestGap = max(f.longestGap, start-f.end)
	f.end, f.last = start+n, n
	f.matched += n
	f.repeats++
}

// search sets e.matches to the repeats in the body, and j.matched to their bytes.
// It reports whether the body is nearly all in a few pieces, and so stored well enough already.
func (e *Encoder) search(j *job) (known bool) {
	body, flow := j.body, j.flow
	e.matches = e.matches[:0]
	var f finding
	// A repeat that ran to the end of the flow's last frame most likely goes on.
	if at := flow.next; at != 0 {
		if n := e.growForward(at, body); n >= minMatch {
			e.take(&f, 0, n, at)
			e.followEdits(&f, j)
		}
	}
	if f.end < len(body) {
		e.tryAnchors(&f, j)
		e.reindex(j.anchors)
	}
	if !e.shard.Secure() {
		e.matches = e.matches[:0]
		f = finding{}
	}
	j.matched = f.matched
	if j.treatment != overloaded || f.matched > 0 {
		flow.earn(f.matched, len(body))
	}
	most := 10*f.matched >= 9*len(body)
	flow.next, flow.repeating = 0, false
	if f.end == len(body) {
		flow.next, flow.repeating = f.next, f.next != 0 && (f.last >= min(len(body), longRepeat) || most)
	}
	hasNews := j.segments > 1 && max(f.longestGap, len(body)-f.end) > longRepeat
	return most && !hasNews && (f.repeats <= fewPerFrame*j.segments || j.sampled == 0)
}

// followEdits goes on with the last repeat, since an edit often leaves the length as it was: a date, a counter, a checksum.
func (e *Encoder) followEdits(f *finding, j *job) {
	for tries := maxResumed * j.segments; tries > 0 && f.next != 0 && f.end < len(j.body) && len(e.matches) <= maxMatches-spareRoom; tries-- {
		start, n, at := e.resume(j.body, f.end, f.next)
		if n == 0 {
			return
		}
		e.take(f, start, n, at)
	}
}

// tryAnchors searches the rest of the body, and samples it as far as it must.
func (e *Encoder) tryAnchors(f *finding, j *job) {
	shortest := minMatch
	if e.shared && j.size >= leastCoarse {
		shortest = min(max(e.options.Period, minMatch), minShared<<oneIf(e.streams))
	}
	for i := 0; f.end < len(j.body) && len(e.matches) <= maxMatches-spareRoom; {
		if i == len(j.anchors) {
			if j.sampled == len(j.body) {
				return
			}
			e.sampleLate(j, f.end)
			continue
		}
		a := j.anchors[i]
		i++
		if a.Offset+refrain.Window-minMatch < f.end {
			continue
		}
		if start, n, at := e.longest(j.body, f.end, a); n >= shortest {
			e.take(f, start, n, at)
			if j.segments > 1 && n >= longRepeat {
				e.followEdits(f, j)
			}
		}
	}
}

// resume looks for the repeat that ended at body[end] and p to go on in step, soon after.
func (e *Encoder) resume(body []byte, end int, p cache.Position) (start, n int, at cache.Position) {
	for _, skip := range [...]int{4, 16, 48} {
		if end+skip >= len(body) || p.Offset()+skip >= cache.PageSize {
			break
		}
		from := p + cache.Position(skip)
		if ahead := e.growForward(from, body[end+skip:]); ahead > 0 {
			behind, first := e.growBackward(from, body[end:end+skip])
			if behind+ahead >= minMatch {
				return end + skip - behind, behind + ahead, first
			}
		}
	}
	return 0, 0, 0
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

// longest grows the anchor's candidates, no further back than floor, and returns the longer.
func (e *Encoder) longest(body []byte, floor int, a refrain.Anchor) (start, n int, at cache.Position) {
	newer, older := e.shard.Lookup(a.Key)
	enough := minMatch
	if e.compression == Best {
		enough = goodEnough
	}
	for _, p := range [...]cache.Position{newer, older} {
		if n >= enough {
			break
		}
		if p == 0 {
			continue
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
			start = from - behind
			n = behind + ahead
			at = first
		}
	}
	return start, n, at
}

// growForward returns how many of data's first bytes are stored from p on, across pages.
func (e *Encoder) growForward(p cache.Position, data []byte) (n int) {
	for pages := 0; p != 0 && pages < maxPlacements; pages++ {
		_, stored := e.shard.View(p)
		same := vector.CommonPrefix(stored, data[n:])
		n += same
		if n == len(data) || p.Offset()+same < cache.PageSize {
			break
		}
		p = e.shard.Advance(p, same)
	}
	return n
}

// growBackward returns how many of data's last bytes are stored just before p, and where they start.
func (e *Encoder) growBackward(p cache.Position, data []byte) (n int, first cache.Position) {
	before, _ := e.shard.View(p)
	n = vector.CommonSuffix(before, data)
	for first = p - cache.Position(n); n < len(data) && first.Offset() == 0; {
		last := e.shard.Previous(first)
		before, from := e.shard.View(last)
		if len(from) == 0 || e.shard.Advance(last, 1) != first { // another shard may have reused first's page
			break
		}
		more := vector.CommonSuffix(before[:len(before)+1], data[:len(data)-n])
		if more == 0 {
			break
		}
		n, first = n+more, last+1-cache.Position(more)
	}
	return n, first
}

// addMatch notes a repeat, cut at the ends of pages, and returns the position after it.
func (e *Encoder) addMatch(start, n int, at cache.Position) cache.Position {
	for n > 0 {
		part := min(n, cache.PageSize-at.Offset())
		e.matches = append(e.matches, match{start, part, at})
		e.shard.Refer(at, part)
		start += part
		n -= part
		at = e.shard.Advance(at, part)
	}
	return at
}
