package tcp

import "slices"

type span struct{ start, end uint32 }

// ranges is a set of bytes beyond a gap, in order: those that have come, or those that a host says it has.
// It never outgrows its capacity.
type ranges []span

// end returns the number after the last byte, or the given one if there are none.
func (r ranges) end(or uint32) uint32 {
	if len(r) == 0 {
		return or
	}
	return r[len(r)-1].end
}

// add reports false, and does nothing, if the set would fall into too many pieces.
func (r *ranges) add(added span) bool {
	spans := *r
	first := 0
	for first < len(spans) && Before(spans[first].end, added.start) {
		first++
	}
	last := first
	for ; last < len(spans) && !Before(added.end, spans[last].start); last++ {
		if Before(spans[last].start, added.start) {
			added.start = spans[last].start
		}
		added.end = Later(added.end, spans[last].end)
	}
	if first == last && len(spans) == cap(spans) {
		return false
	}
	*r = slices.Replace(spans, first, last, added)
	return true
}

// advance forgets the ranges that start by seq, and returns the first byte from there on that they lacked.
func (r *ranges) advance(seq uint32) uint32 {
	spans, passed := *r, 0
	for ; passed < len(spans) && !Before(seq, spans[passed].start); passed++ {
		seq = Later(seq, spans[passed].end)
	}
	if passed > 0 {
		*r = slices.Delete(spans, 0, passed)
	}
	return seq
}

// firstGap returns the first bytes within a span that the set lacks, and how many they are.
func (r ranges) firstGap(within span) (seq uint32, n int) {
	for _, s := range r {
		if Before(within.start, s.start) {
			return within.start, max(min(Distance(within.start, s.start), Distance(within.start, within.end)), 0)
		}
		within.start = Later(within.start, s.end)
	}
	return within.start, max(Distance(within.start, within.end), 0)
}

// missing returns how many of a span's bytes the set lacks.
func (r ranges) missing(of span) int {
	size := Distance(of.start, of.end)
	n := size
	for _, s := range r {
		n -= max(min(Distance(of.start, s.end), size)-max(Distance(of.start, s.start), 0), 0)
	}
	return n
}

// appendSACK appends the option. As RFC 2018 asks, the range with the newest bytes comes first.
func (r ranges) appendSACK(dst []byte, newest uint32) []byte {
	blocks := min(len(r), 3)
	if blocks == 0 {
		return dst
	}
	at := max(slices.IndexFunc(r, func(s span) bool { return Before(newest, s.end) }), 0)
	dst = append(dst, optionNone, optionNone, optionSACK, byte(2+8*blocks))
	for i := range blocks {
		s := r[(at-i+len(r))%len(r)]
		dst = be.AppendUint32(be.AppendUint32(dst, s.start), s.end)
	}
	return dst
}
