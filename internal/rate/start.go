package rate

import "time"

const (
	// The first window lies between these.
	leastWindow, firstWindow = 12 * datagram, 32 * datagram
	// A path is short if it has had such a round trip within shortFor, and fast at this rate.
	shortTrip, shortFor, fastRate = 2 * time.Millisecond, 10 * time.Second, 500e6
)

// openWindow takes the first window from how much the first long datagrams, the probes of the MTU, have delayed their ping.
// It then doubles it in each round trip, until that is more than the link holds.
func (e *Estimator) openWindow(f Feedback) {
	switch {
	case e.window == 0 && f.Passed > datagram:
		held := float64(f.Passed) * float64(f.RoundTrip) / float64(max(f.Delay-e.base, 1))
		e.window = int(min(max(held, leastWindow), firstWindow))
	case e.window > 0 && 3*(e.flight+int(f.Passed)) > e.window:
		full := float64(e.window) > 1.25*e.peak/8*e.period().Seconds() && f.Delay-e.base > longQueue*e.target()
		if !full {
			e.window += int(f.Arrived)
		}
	}
}

func (e *Estimator) isShort() bool {
	return e.Ceiling == 0 && !e.Always && e.history.count > 0 && e.history.back(0).sentAt-e.shortAt < shortFor
}

func (e *Estimator) standsAside() bool {
	return e.capacity == 0 && (e.shared || e.isShort() && (e.isFast || e.now-e.lostAt > lossMemory))
}
