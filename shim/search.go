package shim

import (
	"refrain"
	"refrain/cache"
	"refrain/internal/vector"
)

const (
	minMatch   = 16  // shorter repeats are left to compression
	longRepeat = 768 // one so long that it will probably cover the flow's next frame too
	maxResumed = 16  // pieces of one repeat in a frame
	goodEnough = 256 // a repeat so long that the older candidate is not tried
)

// search sets e.matches to the repeats in the body. It returns the bytes that they
// cover and their number, not counting the cuts at the ends of pages.
func (e *Encoder) search(j *job) (matched, repeats int) {
	body := j.frame.Bytes[j.split:]
	end := 0
	last := 0
	e.matches = e.matches[:0]
	var next cache.Position
	take := func(start, n int, at cache.Position) {
		next = e.addMatch(start, n, at)
		end = start + n
		last = n
		matched += n
		repeats++
	}
	// A repeat that ran to the end of the flow's last frame most likely goes on.
	if at := j.flow.next; at != 0 {
		if n := e.growForward(at, body); n >= minMatch {
			take(0, n, at)
		}
	}
	// An edit often leaves the length as it was: a date, a counter, a checksum.
	for next != 0 && end < len(body) && repeats < maxResumed {
		start, n, at := e.resume(body, end, next)
		if n == 0 {
			break
		}
		take(start, n, at)
	}
	if end < len(body) {
		if !j.sampled {
			e.sampleLate(j, end)
		}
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
	if !e.shard.Secure() {
		e.matches = e.matches[:0]
		matched = 0
		end = 0
	}
	if j.treatment != overloaded || matched > 0 {
		j.flow.earn(matched, len(body))
	}
	j.flow.next, j.flow.repeating = 0, false
	if end == len(body) {
		j.flow.next, j.flow.repeating = next, next != 0 && (last >= min(len(body), longRepeat) || 10*matched >= 9*len(body))
	}
	return matched, repeats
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
	if min(e.options.Compression, e.effort.compression) == Best {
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
	if first = p - cache.Position(n); n == len(data) || first.Offset() > 0 {
		return n, first
	}
	last := e.shard.Previous(first)
	before, from := e.shard.View(last)
	if len(from) == 0 || e.shard.Advance(last, 1) != first { // another shard may have reused first's page
		return n, first
	}
	more := vector.CommonSuffix(before[:len(before)+1], data[:len(data)-n])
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
		e.shard.Refer(at, part)
		start += part
		n -= part
		at = e.shard.Advance(at, part)
	}
	return at
}
