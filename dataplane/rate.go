package dataplane

import (
	"sync/atomic"
	"time"

	"refrain/internal/rate"
	"refrain/internal/settings"
)

// A rateFinder serves wan-rate=auto for all workers, and keeps repair from hiding congestion. One that finds it taken does not wait, but keeps its feedback for the next step.
type rateFinder struct {
	taken atomic.Bool
	// The settings that it serves. Only the supervisor uses these.
	rate   int
	repair string
	rate.Estimator
}

func (w *worker) findsRate() bool { return w.settings.WANRate == settings.AutoRate }

// followPath keeps the worker's pace and queue in step with the path.
func (c *tunnelCarrier) followPath(limited bool) {
	l, finder := c.lanes[0], &c.peer.finder
	if l.Options.Feedback {
		l.Feedback.Limited = l.Feedback.Limited || limited && c.queue.Len() > 0
		if finder.taken.CompareAndSwap(false, true) {
			finder.Learn(c.now, l.Feedback)
			found, contested := finder.Rate(), finder.Contested()
			c.yielding = finder.Yielding()
			finder.taken.Store(false)
			l.Feedback = rate.Feedback{}
			c.rate = found
			if contested != c.contested {
				c.contested = contested
				c.configureRepair()
			}
		}
	}
	roundTrip := min(l.RoundTrip(), time.Second)
	if l.Repairing() && l.Lossy() {
		roundTrip *= 3 // as TCP sees it, whose frames come in bursts after each wait
	}
	if c.yielding && c.findsRate() {
		roundTrip = time.Second // a drop now would handicap the hosts in the contest that may follow
	}
	c.queue.SetPath(c.rate, roundTrip)
	l.Options.Rate = c.rate
}

// serve starts afresh if the settings ask something else of it.
func (f *rateFinder) serve(s *Settings) {
	if s.WANRate != f.rate || s.WANRate > 0 && s.Repair != f.repair {
		f.rate, f.repair = s.WANRate, s.Repair
		f.forget()
	}
}

// forget is for a new path. It must not be called on a worker's thread.
func (f *rateFinder) forget() {
	for !f.taken.CompareAndSwap(false, true) {
		time.Sleep(time.Microsecond)
	}
	f.Estimator = rate.Estimator{Ceiling: max(f.rate, 0)}
	f.taken.Store(false)
}
