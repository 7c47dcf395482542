package rate

import "time"

// A drain empties the tunnel's queue at the bottleneck, and then checks the delay that is left.
type drain struct {
	begun       bool
	capacity    float64 // before it
	base, queue time.Duration
	beganAt     time.Duration
	drainedAt   time.Duration // or zero
	least       time.Duration // of the delays since
}

func (d *drain) finish(now time.Duration) { d.drainedAt = max(now, 1) }
func (d *drain) isUnderWay() bool         { return d.begun && d.drainedAt == 0 }
func (d *drain) isChecking() bool         { return d.drainedAt != 0 }

// check reports whether enough datagrams have now been timed.
func (d *drain) check(t Timing, span time.Duration) (done bool) {
	if !d.isChecking() || t.SentAt < d.drainedAt {
		return false
	}
	d.least = min(d.least, t.Delay)
	return t.SentAt >= d.drainedAt+span/2
}

// isLong reports whether there is a long queue that may be the tunnel's.
func (e *Estimator) isLong(recent stretch) bool {
	queue, long := e.queue, longQueue*e.target()
	switch {
	case e.trusting():
		return e.now-e.lostAt < lossMemory && e.history.last(2*e.period(), 0).least-e.base > longQueue*long
	case e.standsAside(): // a worker that has had to wait for its core looks the same for a moment
		queue = e.history.last(4*e.span(), 0).least - e.base
	case e.capacity == 0 && e.wasFull(recent):
		queue = max(recent.least-e.base, queue/2)
	case e.capacity == 0 || !e.isLimited():
		queue = recent.least - e.base
	}
	mayBeOwn := recent.arrived/8*queue.Seconds() > 3*datagram || e.capacity > 0 && e.flight > e.cruisingWindow()
	return queue > long && mayBeOwn
}

// shorten takes the rate that a long queue shows.
func (e *Estimator) shorten(capacity float64) {
	// A burst that the path has room for is gone by itself, and a pause would end its sender's slow start.
	if float64(e.flight) > capacity/8*(e.history.rest+e.base).Seconds() {
		e.beginDrain(capacity)
		return
	}
	e.setCapacity(capacity)
	e.drainAt, e.growAt = e.now+e.baseLasts(), e.now+e.period()
}

func (e *Estimator) baseLasts() time.Duration { return max(2*time.Second, 10*e.period()) }

func (e *Estimator) beginDrain(capacity float64) {
	e.counters.Drains++
	e.drain = drain{begun: true, beganAt: e.now, capacity: e.capacity, base: e.base, queue: e.queue, least: never}
	e.setCapacity(capacity)
}

// isDrained goes by time for an Uplink, whose peers' acknowledgements never all come at once.
func (e *Estimator) isDrained() bool {
	return e.flight <= e.emptyWindow() || e.shared && e.now-e.drain.beganAt > e.drain.queue*5/4+e.target()
}

// emptyWindow is a little less than the path holds without a queue.
func (e *Estimator) emptyWindow() int {
	trip := e.history.rest + e.base
	return max(e.bytesIn(trip-max(trip/16, e.target())), datagram)
}

// conclude takes the result of a drain.
func (e *Estimator) conclude() {
	d := e.drain
	if d.least-e.base > d.queue/2 {
		e.capacity = d.capacity
	}
	e.drainAt = e.now + e.baseLasts()
	if (d.least - d.base).Abs() > e.target()/2 { // some of the queue may have been left
		e.drainAt = e.now + e.period()
	}
	if e.usual == 0 {
		e.usual, e.peak = e.capacity, e.capacity
	}
	e.baseRose = e.baseRose || d.least > e.base+e.target()
	e.base, e.drain = d.least, drain{}
	e.gain, e.growAt = 1, e.now+e.period()
}
