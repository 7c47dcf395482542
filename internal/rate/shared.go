package rate

import (
	"sync/atomic"
	"time"
)

// A Shared is an Estimator for all of a peer's workers. None of them ever waits for it.
type Shared struct {
	taken     atomic.Bool
	estimator Estimator
}

// An Estimate is what an Estimator has found.
type Estimate struct {
	Rate                int
	Contested, Yielding bool
}

// Learn reports false if another worker is at it. The caller then keeps its feedback for its next step.
func (s *Shared) Learn(now time.Duration, feedback Feedback) (_ Estimate, ok bool) {
	if !s.taken.CompareAndSwap(false, true) {
		return Estimate{}, false
	}
	defer s.taken.Store(false)
	e := &s.estimator
	e.Learn(now, feedback)
	return Estimate{e.Rate(), e.Contested(), e.Yielding()}, true
}

// Reset is for a new path, or a new Estimator.Ceiling. It may wait, so no worker may call it.
func (s *Shared) Reset(ceiling int) {
	for !s.taken.CompareAndSwap(false, true) {
		time.Sleep(time.Microsecond)
	}
	s.estimator = Estimator{Ceiling: ceiling}
	s.taken.Store(false)
}
