package rate

import (
	"cmp"
	"sort"
	"sync/atomic"
	"time"
)

const (
	// sharedFor is for how long after two peers have been busy together the link counts as shared.
	sharedFor = time.Second
	// witnessFor is for how long a peer stays the witness without a new timing.
	witnessFor = 100 * time.Millisecond
	// A peer replaces the witness if its queue is shorter by so much.
	witnessMargin = standingQueue / 4
	// baseSpan is for about how long a peer's least delay stands for its empty path. Keepalives come more often.
	baseSpan = 30 * time.Second
	// A pause lies between two tries at following a link that has not proved to be shared.
	shortestPause, longestPause = 8 * time.Second, time.Minute
)

// An Uplink finds the rate of a link that several peers share, and paces to it. None of its workers ever waits for it.
//
// Each peer's own Estimator sees a queue, but not where it is. One at the uplink is in the way to every peer, so it is
// the least that any sees. An Estimator is given the timings of that peer, the witness, with the bytes of all. It stands
// aside until two peers are busy and the queue stands. From then on the peers' own are told only what they have beyond it.
type Uplink struct {
	Pacer Pacer

	set, rate      atomic.Int64 // zero for none
	queue, allowed atomic.Int64 // at the link, while the estimator is not aside; and what no peer is told of
	sent           atomic.Int64

	taken     atomic.Bool
	estimator Estimator
	timeline  timeline
	limited   bool
	passed    int64 // of the bytes sent, by the witness's last timing
	flight    int

	busy, waiting company
	witness       *Peer
	last          Timing // of the witness
	heardAt       time.Duration

	engagedAt, fullAt time.Duration
	retryAt, pause    time.Duration
}

// A company tells whether two peers have lately had something in common.
type company struct {
	last             *Peer
	lastAt, twoUntil time.Duration
}

func (c *company) note(now time.Duration, p *Peer) {
	if p != c.last && c.last != nil && now-c.lastAt < witnessFor {
		c.twoUntil = now + sharedFor
	}
	c.last, c.lastAt = p, now
}

// A timeline has the bytes that had been sent by each of the latest moments.
type timeline struct {
	points [2048]struct {
		at   time.Duration
		sent int64
	}
	count int
}

func (t *timeline) add(now time.Duration, sent int64) {
	const apart = 500 * time.Microsecond
	if t.count == 0 || now-t.points[(t.count-1)%len(t.points)].at >= apart {
		p := &t.points[t.count%len(t.points)]
		p.at, p.sent = now, sent
		t.count++
	}
}

func (t *timeline) sentBy(moment time.Duration) int64 {
	first := max(t.count-len(t.points), 0)
	later := sort.Search(t.count-first, func(i int) bool { return t.points[(first+i)%len(t.points)].at > moment })
	return t.points[(first+max(later-1, 0))%len(t.points)].sent
}

// Set gives the rate that the operator has, or zero to have it found.
func (u *Uplink) Set(now time.Duration, rate int) {
	for !u.taken.CompareAndSwap(false, true) {
		time.Sleep(time.Microsecond)
	}
	if u.set.Swap(int64(rate)) != int64(rate) || u.estimator.gain == 0 {
		u.standAside(now)
	}
	u.taken.Store(false)
}

// Rate returns that of the link as set or found, or zero.
func (u *Uplink) Rate() int { return int(u.rate.Load()) }

// IsSet reports whether that is the operator's.
func (u *Uplink) IsSet() bool { return u.set.Load() > 0 }

// Queue returns how long datagrams wait at the link, while that is being followed.
func (u *Uplink) Queue() time.Duration { return time.Duration(u.queue.Load()) }

// Step takes the bytes that a worker has sent since its last, and whether any peer waits for its turn.
func (u *Uplink) Step(now time.Duration, bytes int, limited bool) {
	sent := u.sent.Add(int64(bytes))
	if !u.taken.CompareAndSwap(false, true) {
		return
	}
	u.timeline.add(now, sent)
	u.limited = u.limited || limited
	if u.estimator.capacity > 0 {
		u.learn(now, Feedback{})
	}
	u.taken.Store(false)
}

// A Peer is what an Uplink must remember of each. The zero Peer is ready, and belongs to one goroutine.
type Peer struct {
	least              [2]time.Duration // of its delays, in this baseSpan and the one before
	spanUntil          time.Duration
	busyUntil, heardAt time.Duration
}

// queueOf errs on the long side, since the uplink goes by the least that any peer has.
func (p *Peer) queueOf(t Timing) time.Duration {
	switch {
	case t.SentAt >= p.spanUntil+baseSpan || p.spanUntil == 0:
		p.least, p.spanUntil = [2]time.Duration{t.Delay, t.Delay}, t.SentAt+baseSpan
	case t.SentAt >= p.spanUntil:
		p.least, p.spanUntil = [2]time.Duration{t.Delay, p.least[0]}, t.SentAt+baseSpan
	}
	p.least[0] = min(p.least[0], t.Delay)
	return t.Delay - min(p.least[0], p.least[1])
}

// Observe takes a peer's timing, and returns how much of its delay is not for its own estimator to see.
// A peer is busy if it has more to send than a few datagrams, and waits if only the uplink holds that back.
func (u *Uplink) Observe(now time.Duration, p *Peer, t Timing, busy, waits bool) (shared time.Duration) {
	t.Delay = min(p.queueOf(t), t.RoundTrip) // whatever the peer says of its clock
	if u.set.Load() > 0 {                    // then no peer's word can slow the others
		return 0
	}
	if !u.taken.CompareAndSwap(false, true) {
		return min(t.Delay, time.Duration(u.allowed.Load()))
	}
	defer u.taken.Store(false)
	if busy {
		u.busy.note(now, p)
		if now > p.busyUntil { // with a newcomer, it may be shared after all
			u.retryAt = now
		}
		p.busyUntil = now + sharedFor
	}
	if waits {
		u.waiting.note(now, p)
	}
	least, most := u.estimator.history.around(t.SentAt)
	if u.isDisproved(t, least, !busy || now-p.heardAt > 2*witnessFor) {
		u.standAside(now)
	}
	p.heardAt = now
	if now < u.busy.twoUntil && u.prefers(now, p, t, least) {
		u.witness, u.heardAt = p, now
		u.takeTiming(now, t)
	}
	if u.estimator.capacity == 0 {
		return 0
	}
	return min(t.Delay, max(most+witnessMargin, time.Duration(u.allowed.Load())))
}

// isDisproved reports whether a peer has met no queue, though the others have at that moment.
// Among the many timings of one that is not quiet, some are bound to miss a short queue.
func (u *Uplink) isDisproved(t Timing, least time.Duration, quiet bool) bool {
	if u.estimator.drain.begun { // the queue may have gone, but no faster than time passes
		least -= max(t.SentAt-u.last.SentAt, 0)
	}
	return u.estimator.capacity > 0 && t.Delay < witnessMargin && (quiet && least > 3*witnessMargin || least > 2*longQueue*standingQueue)
}

// prefers reports whether a peer is to be the witness. Of those with the least queue, the nearest has the freshest news.
func (u *Uplink) prefers(now time.Duration, p *Peer, t Timing, least time.Duration) bool {
	nearer := t.RoundTrip-t.Delay < (u.last.RoundTrip-u.last.Delay)*3/4 && t.Delay < u.last.Delay+witnessMargin
	return p == u.witness || now-u.heardAt >= witnessFor || t.Delay < least-2*witnessMargin || nearer
}

func (u *Uplink) takeTiming(now time.Duration, t Timing) {
	t.SentAt = max(t.SentAt, u.last.SentAt) // a far peer's news is older than a near one's
	u.last = t
	u.timeline.add(now, u.sent.Load())
	passed := max(u.timeline.sentBy(t.SentAt)-u.passed, 0)
	u.passed += passed
	if now >= u.retryAt {
		u.learn(now, Feedback{Passed: passed, Arrived: passed, Timing: t}) // loss may be any one peer's, so it is left to each
	}
}

func (u *Uplink) learn(now time.Duration, f Feedback) {
	e := &u.estimator
	flight := int(u.sent.Load() - u.passed)
	f.Flight, f.Limited = flight-u.flight, u.limited
	u.flight, u.limited = flight, false
	estimate := e.Learn(now, f)
	if e.capacity == 0 {
		u.engagedAt = now
	}
	if e.capacity == 0 || estimate.Queue > e.target()/3 || e.drain.begun {
		u.fullAt = now
	}
	patience := max(6*e.period(), sharedFor/2)
	switch {
	case e.capacity == 0:
		u.follow(now, Estimate{})
	case now >= u.busy.twoUntil || now-u.fullAt > patience:
		u.standAside(now)
	case now >= u.waiting.twoUntil && now-u.engagedAt > patience: // each has a limit of its own
		u.giveUp(now)
	default:
		u.follow(now, estimate)
	}
}

// giveUp is for queues that have only looked alike. Each time that soon shows, the next try is later.
func (u *Uplink) giveUp(now time.Duration) {
	u.pause = min(max(2*u.pause, shortestPause), longestPause)
	if now-u.engagedAt > longestPause {
		u.pause = 0
	}
	u.retryAt = now + u.pause
	u.standAside(now)
}

func (u *Uplink) standAside(now time.Duration) {
	u.estimator = Estimator{Options: Options{shared: true}, counters: u.estimator.counters, flight: u.flight}
	u.follow(now, Estimate{})
}

func (u *Uplink) follow(now time.Duration, found Estimate) {
	set := int(u.set.Load())
	var queue, allowed time.Duration
	if found.Rate > 0 {
		queue, allowed = found.Queue, found.Base+u.estimator.target()+witnessMargin
	}
	u.queue.Store(int64(queue))
	u.allowed.Store(int64(allowed))
	u.rate.Store(int64(cmp.Or(set, found.Rate)))
	u.Pacer.SetRate(now, cmp.Or(set, found.Pace))
}

// Lesser returns that of two rates, of which zero is no limit.
func Lesser(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }
