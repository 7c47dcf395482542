package rate

import (
	"math"
	"time"

	"refrain/internal/protocol"
)

func (e *Estimator) cruise(recent stretch) {
	const smoothing = 300 * time.Millisecond
	target := e.target()
	paused := recent.passed < 0.8*e.capacity && (!e.isBacklogged() || recent.least-e.base < target) // the hosts have, and the queue may be only jitter
	switch {
	case e.wasFull(recent) && !paused:
		e.setCapacity(recent.passed * (1 - e.loss.excess))
		e.usual += (e.capacity - e.usual) * min(float64(e.now-e.judgedAt)/float64(smoothing), 1)
		e.peak = max(e.peak, e.usual)
	case e.queue < target/3 && e.isLimited() && e.now > e.growAt:
		e.grow(e.loss.capacity(recent))
	}
	// Three round trips to move the queue are slow enough not to swing, with news that is one old.
	e.gain = max(1+float64(target-e.queue)/float64(3*e.period()), 0.75)
}

// grow raises the rate, unless the hosts leave it unused. What is known to have arrived lags by a round trip or two.
func (e *Estimator) grow(used float64) {
	const mostGrowth = 0.6
	periods := min(float64(e.now-e.judgedAt)/float64(e.period()), 1)
	if e.capacity > (1.2+2*e.growth)*used {
		e.growth /= math.Pow(2, periods)
		return
	}
	first := float64(e.target()) / float64(2*e.period()) // which makes only a short queue before it shows
	growth := min(max(e.growth*math.Pow(2, periods), first), mostGrowth)
	if e.capacity > 0.9*e.loss.limit && e.capacity < 1.25*e.loss.limit { // loss is slower to show than a queue
		growth = first / 2
	}
	e.setCapacity(e.capacity * math.Pow(1+growth, periods))
	e.growth = growth
}

func (e *Estimator) cruisingWindow() int {
	h := &e.history
	trip := h.rest + e.base
	return e.bytesIn(trip+trip/8+2*e.target()+4*h.wobble+protocol.AckDelay) + 4*datagram
}
