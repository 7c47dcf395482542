package tcp

import "sync/atomic"

// A stack holds the free places of an array, without a lock. Whoever has taken a place may use its next.
type stack struct {
	next []atomic.Int32
	top  atomic.Uint64 // the first free place, and above it a count of changes
	free atomic.Int64
}

func (s *stack) fill(size int) {
	s.next = make([]atomic.Int32, size)
	for i := range s.next {
		s.next[i].Store(int32(i + 1))
	}
	s.free.Store(int64(size))
}

func (s *stack) take() (place int32, ok bool) {
	for {
		top := s.top.Load()
		place = int32(top)
		if int(place) == len(s.next) {
			return 0, false
		}
		if s.top.CompareAndSwap(top, (top>>32+1)<<32|uint64(s.next[place].Load())) {
			s.free.Add(-1)
			return place, true
		}
	}
}

func (s *stack) give(place int32) {
	for {
		top := s.top.Load()
		s.next[place].Store(int32(top))
		if s.top.CompareAndSwap(top, (top>>32+1)<<32|uint64(place)) {
			s.free.Add(1)
			return
		}
	}
}
