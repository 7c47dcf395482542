package rate

import (
	"sync/atomic"
	"time"
)

// A Shared is an Estimator for all of a peer's workers, and the Pacer that follows it. None of them ever waits for it.
type Shared struct {
	Pacer Pacer

	taken     atomic.Bool
	estimator Estimator
}

// Learn reports false if another worker is at it. The caller then keeps its feedback for its next step.
func (s *Shared) Learn(now time.Duration, feedback Feedback) (_ Estimate, ok bool) {
	if !s.taken.CompareAndSwap(false, true) {
		return Estimate{}, false
	}
	estimate := s.estimator.Learn(now, feedback)
	s.Pacer.SetRate(now, estimate.Pace)
	s.taken.Store(false)
	return estimate, true
}

// Reset is for a new path, or new Options. It may wait, so no worker may call it.
func (s *Shared) Reset(options Options) {
	for !s.taken.CompareAndSwap(false, true) {
		time.Sleep(time.Microsecond)
	}
	s.estimator = Estimator{Options: options, counters: s.estimator.counters, flight: s.estimator.flight}
	s.taken.Store(false)
}
