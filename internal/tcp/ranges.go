package tcp

import "slices"

const maxRanges = 32

type span struct{ start, end uint32 }

// ranges is a set of bytes beyond a gap, in order: those that have come, or those that a host says it has.
type ranges struct {
	spans [maxRanges]span
	count int
}

func (r *ranges) all() []span { return r.spans[:r.count] }

// add reports false, and does nothing, if the set would fall into too many pieces.
func (r *ranges) add(added span) bool {
	first := 0
	for first < r.count && Before(r.spans[first].end, added.start) {
		first++
	}
	last := first
	for ; last < r.count && !Before(added.end, r.spans[last].start); last++ {
		if Before(r.spans[last].start, added.start) {
			added.start = r.spans[last].start
		}
		added.end = Later(added.end, r.spans[last].end)
	}
	if first == last && r.count == maxRanges {
		return false
	}
	r.count = len(slices.Replace(r.all(), first, last, added))
	return true
}

// advance forgets the ranges that start by seq, and returns the first byte from there on that they lacked.
func (r *ranges) advance(seq uint32) uint32 {
	passed := 0
	for ; passed < r.count && !Before(seq, r.spans[passed].start); passed++ {
		seq = Later(seq, r.spans[passed].end)
	}
	r.count = copy(r.spans[:], r.spans[passed:r.count])
	return seq
}

// firstGap returns the first bytes within a span that the set lacks, and how many they are.
func (r *ranges) firstGap(within span) (seq uint32, n int) {
	for _, s := range r.all() {
		if Before(within.start, s.start) {
			return within.start, max(min(Distance(within.start, s.start), Distance(within.start, within.end)), 0)
		}
		within.start = Later(within.start, s.end)
	}
	return within.start, max(Distance(within.start, within.end), 0)
}

// missing returns how many of a span's bytes the set lacks.
func (r *ranges) missing(of span) int {
	size := Distance(of.start, of.end)
	n := size
	for _, s := range r.all() {
		n -= max(min(Distance(of.start, s.end), size)-max(Distance(of.start, s.start), 0), 0)
	}
	return n
}

// appendSACK appends the option. As RFC 2018 asks, the range with the newest bytes comes first.
func (r *ranges) appendSACK(dst []byte, newest uint32) []byte {
	blocks := min(r.count, 3)
	if blocks == 0 {
		return dst
	}
	at := max(slices.IndexFunc(r.all(), func(s span) bool { return Before(newest, s.end) }), 0)
	dst = append(dst, optionNone, optionNone, optionSACK, byte(2+8*blocks))
	for i := range blocks {
		s := r.spans[(at-i+r.count)%r.count]
		dst = be.AppendUint32(be.AppendUint32(dst, s.start), s.end)
	}
	return dst
}
