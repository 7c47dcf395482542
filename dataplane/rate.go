package dataplane

import (
	"sync/atomic"
	"time"

	"refrain/internal/settings"
	"refrain/internal/tunnel"
)

// A rateFinder serves wan-rate=auto for all workers. One that finds it taken does not wait, but keeps its feedback for the next step.
type rateFinder struct {
	taken atomic.Bool
	tunnel.Finder
}

func (w *worker) findsRate() bool { return w.settings.WANRate == settings.AutoRate }

// followPath keeps the worker's pace and queue in step with the path.
func (c *tunnelCarrier) followPath(limited bool) {
	l, finder := c.lanes[0], &c.peer.finder
	if c.findsRate() {
		l.Feedback.Limited = l.Feedback.Limited || limited && c.queue.Len() > 0
		if finder.taken.CompareAndSwap(false, true) {
			finder.Learn(c.now, l.Feedback)
			c.rate, c.contested = finder.Rate(), finder.Contested()
			finder.taken.Store(false)
			l.Feedback = tunnel.Feedback{}
		}
	}
	c.queue.SetPath(c.rate, min(l.RoundTrip(), time.Second))
}

// forget is for a new path, or a pause in finding. It must not be called on a worker's thread.
func (f *rateFinder) forget() {
	for !f.taken.CompareAndSwap(false, true) {
		time.Sleep(time.Microsecond)
	}
	f.Finder = tunnel.Finder{}
	f.taken.Store(false)
}
