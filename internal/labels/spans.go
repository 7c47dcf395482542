package labels

import (
	"math"
	"slices"
)

const endless = math.MaxInt64 / 2

// A span is the bytes from start up to end.
type span struct{ start, end int64 }

// spans is a set of bytes in a few pieces, which are in order and do not touch.
type spans struct {
	pieces [6]span
	count  int
}

// add reports false, and does nothing, if the set would fall into too many pieces.
func (s *spans) add(added span) bool {
	pieces := s.pieces[:s.count]
	first := 0
	for first < len(pieces) && pieces[first].end < added.start {
		first++
	}
	last := first
	for ; last < len(pieces) && pieces[last].start <= added.end; last++ {
		added.start = min(added.start, pieces[last].start)
		added.end = max(added.end, pieces[last].end)
	}
	if first == last && s.count == len(s.pieces) {
		return false
	}
	s.count = len(slices.Replace(pieces, first, last, added))
	return true
}

// at reports whether a byte is in the set, and where that next changes.
func (s *spans) at(position int64) (has bool, until int64) {
	for _, piece := range s.pieces[:s.count] {
		if position < piece.start {
			return false, piece.start
		}
		if position < piece.end {
			return true, piece.end
		}
	}
	return false, endless
}

// dropBefore forgets the pieces that end by the position.
func (s *spans) dropBefore(position int64) {
	s.count = len(slices.DeleteFunc(s.pieces[:s.count], func(piece span) bool { return piece.end <= position }))
}
