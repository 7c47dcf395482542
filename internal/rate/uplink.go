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
)

// An Uplink finds the rate of a link that several peers share, and paces to it. None of its workers ever waits for it.
//
// Each peer's own Estimator sees a queue, but not where it is. One at the uplink is in the way to every peer, so it is
// the least that any sees. An Estimator is given the timings of that peer, the witness, with the bytes of all. It stands
// aside until two peers are busy and the queue stands. From then on the peers' own are told only what they have beyond it.
type Uplink struct {
	Pacer Pacer

	set, rate atomic.Int64 // zero for none
	queue     atomic.Int64 // while the estimator is not aside
	sent      atomic.Int64

	taken     atomic.Bool
	estimator Estimator
	timeline  timeline
	limited   bool
	passed    int64 // of the bytes sent, by the witness's last timing
	flight    int

	witness, lastBusy   int
	last                Timing // of the witness
	heardAt, busyAt     time.Duration
	sharedUntil, fullAt time.Duration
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

// Set gives the rate that the operator has, or zero.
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

// Observe takes a peer's timing, whose Delay is its queue. A busy peer has more to send than a few datagrams.
func (u *Uplink) Observe(now time.Duration, peer int, t Timing, busy bool) {
	if !u.taken.CompareAndSwap(false, true) {
		return
	}
	defer u.taken.Store(false)
	if busy {
		if peer != u.lastBusy && now-u.busyAt < witnessFor {
			u.sharedUntil = now + sharedFor
		}
		u.lastBusy, u.busyAt = peer, now
	}
	if now >= u.sharedUntil || peer != u.witness && t.Delay > u.last.Delay-witnessMargin && now-u.heardAt < witnessFor {
		return
	}
	u.witness, u.heardAt = peer, now
	t.SentAt = max(t.SentAt, u.last.SentAt) // a far peer's news is older than a near one's
	u.last = t
	u.timeline.add(now, u.sent.Load())
	passed := max(u.timeline.sentBy(t.SentAt)-u.passed, 0)
	u.passed += passed
	u.learn(now, Feedback{Passed: passed, Arrived: passed, Timing: t}) // loss may be any one peer's, so it is left to each
}

func (u *Uplink) learn(now time.Duration, f Feedback) {
	e := &u.estimator
	flight := int(u.sent.Load() - u.passed)
	f.Flight, f.Limited = flight-u.flight, u.limited
	u.flight, u.limited = flight, false
	estimate := e.Learn(now, f)
	if e.capacity == 0 || estimate.Queue > e.target()/3 || e.drain.begun {
		u.fullAt = now
	}
	// Without a queue, the limit was not the link's, and each peer's own estimator is quicker to find its new one.
	if e.capacity > 0 && (now >= u.sharedUntil || now-u.fullAt > max(6*e.period(), sharedFor/2)) {
		u.standAside(now)
		return
	}
	u.follow(now, estimate)
}

func (u *Uplink) standAside(now time.Duration) {
	u.estimator = Estimator{Options: Options{shared: true}, counters: u.estimator.counters, flight: u.flight}
	u.follow(now, Estimate{})
}

func (u *Uplink) follow(now time.Duration, found Estimate) {
	set, queue := int(u.set.Load()), time.Duration(0)
	if found.Rate > 0 {
		queue = u.last.Delay
	}
	u.queue.Store(int64(queue))
	u.rate.Store(int64(Lesser(found.Rate, set)))
	u.Pacer.SetRate(now, Lesser(found.Pace, set))
}

// Lesser returns that of two rates, of which zero is no limit.
func Lesser(a, b int) int { return min(cmp.Or(a, b), cmp.Or(b, a)) }
