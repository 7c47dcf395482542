// Package rate finds a link's rate, paces to it, and shares it among workers.
//
// The Estimator goes by how long the tunnel's own datagrams take on their way out. The base is that delay without
// a queue of the tunnel's making, and the queue is the least recent delay beyond it. These are its rules:
//
//  1. Start. Until the link has shown a limit, there is no pace, but a window that doubles in each round trip.
//  2. Cruise. It keeps a queue of 5 ms, and more with jitter. While that stands, what arrives is the link's rate.
//     While there is none and frames wait, the rate grows, faster in each round trip.
//  3. Drain. When the queue is long, and every few seconds, it lets the bytes in flight fall to what the empty path holds.
//     The delay of what is sent next is the new base. If that has not fallen, the queue was not the tunnel's, and the rate stays.
//  4. Contest. When the rate has fallen or the base has risen, it tries more bytes in flight. If that gains speed, other traffic
//     shares the queue. It then holds a window that gets it about half of the link, for as long as such tries gain.
//  5. Loss. Where that rises without a queue, as at a policer, the rate is cut to what arrives. What loss remains is noise.
//  6. Bound. With more than a round trip's bytes in flight, only a trickle is sent. So a stall gathers no long queue.
//  7. Stand aside. A short path that is fast, or has shown no limit and no loss, is not paced at all.
//
// A set wan-rate is trusted unless losses come with a long queue, or are heavy: repair would hide that congestion from the
// hosts. The rules then apply until the rate is back at the set one.
package rate

import (
	"cmp"
	"time"

	"refrain/internal/protocol"
)

// An Estimator's rates are in bits a second.
const (
	leastRate, mostRate = 16e3, 400e9
	datagram            = protocol.MaxDatagram

	standingQueue = 5 * time.Millisecond
	// A queue is long at so many times the target, and against a set rate at so many times that.
	longQueue = 3
	// trickle is the share of the rate that is sent while too much is in flight, for calls and keystrokes.
	trickle = 1.0 / 8
	// lossMemory is for how long a loss casts doubt on a set rate, and keeps a short path paced.
	lossMemory = 5 * time.Second

	never = time.Duration(1 << 62)
)

// Options are what the operator has asked for.
type Options struct {
	Ceiling int  // a set rate, or zero
	Always  bool // never stand aside

	shared bool // it is an Uplink's, and stands aside until it sees a queue
}

// Counters are totals since the start.
type Counters struct{ Drains, LossCuts, Contests uint64 }

// An Estimate is what an Estimator has found, in bits a second.
type Estimate struct {
	Rate      int           // of the link, or zero while it stands aside
	Pace      int           // for this moment
	Starting  bool          // the link has shown no limit yet
	Contested bool          // other traffic shares the link's queue
	Queue     time.Duration // at the link, as last seen
	Base      time.Duration // the delay without that
	Counters
}

// An Estimator finds a link's rate, and follows it. The zero Estimator is ready.
type Estimator struct {
	Options
	counters Counters
	history  history
	loss     lossJudge
	drain    drain
	contest  contest

	now, judgedAt time.Duration
	base, queue   time.Duration
	flight        int

	window      int     // for the start
	capacity    float64 // or zero at the start
	gain        float64 // of the pace over that
	growth      float64 // in a round trip
	usual, peak float64 // the capacity, smoothed; and the highest of that since the last contest
	baseRose    bool    // since then
	isFast      bool

	limitedAt, lostAt, shortAt time.Duration // when each was last so
	limitedSince               time.Duration // without a pause
	growAt, drainAt            time.Duration // when each is next allowed
}

// Learn takes the feedback since the last call.
func (e *Estimator) Learn(now time.Duration, f Feedback) Estimate {
	if e.gain == 0 {
		e.capacity, e.gain = float64(e.Ceiling), 1
		e.limitedAt, e.lostAt = -never, -never
		e.shortAt = -never
	}
	e.now = now
	e.flight += f.Flight
	e.history.passed += f.Passed
	e.history.arrived += f.Arrived
	if f.Limited {
		if now-e.limitedAt > 2*e.target() {
			e.limitedSince = now
		}
		e.limitedAt = now
	}
	if f.Lost {
		e.lostAt = now
	}
	if f.RoundTrip > 0 {
		e.takeTiming(f)
	}
	if e.drain.isUnderWay() && e.isDrained() {
		e.drain.finish(now)
	}
	rate, pace := e.rates()
	return Estimate{Rate: rate, Pace: pace, Starting: e.capacity == 0, Contested: e.contest.gained, Queue: e.queue, Base: e.base, Counters: e.counters}
}

func (e *Estimator) takeTiming(f Feedback) {
	if f.RoundTrip < shortTrip {
		e.shortAt = f.SentAt
	}
	// What is sent after a pause meets no queue of the tunnel's.
	if e.history.count == 0 || f.SentAt-e.history.back(0).sentAt > time.Second+f.RoundTrip {
		e.base = f.Delay
	}
	e.base = min(e.base, f.Delay)
	if e.shared && e.capacity == 0 { // its delays are queues already
		e.base = 0
	}
	if e.drain.check(f.Timing, e.span()) {
		e.conclude()
	}
	if e.capacity == 0 {
		e.openWindow(f)
	}
	if e.history.add(e.now, f.Timing) {
		e.judge()
		e.judgedAt = e.now
	}
}

// period is a round trip, or longer where acknowledgements come no faster.
func (e *Estimator) period() time.Duration {
	return max(e.history.rest+e.base+e.target(), 2*protocol.AckDelay)
}

// trip is the latest round trip.
func (e *Estimator) trip() time.Duration {
	return max(e.history.rest+e.history.back(0).delay, protocol.AckDelay)
}

// span is for how long arrivals are counted, to give a rate.
func (e *Estimator) span() time.Duration {
	return max(50*time.Millisecond, 20*e.history.jitter)
}

func (e *Estimator) datagramTime() time.Duration {
	return TimeFor(datagram, int(cmp.Or(e.capacity, mostRate)))
}

// target is the queue to keep. It must stand out from what one datagram and jitter account for.
func (e *Estimator) target() time.Duration {
	return max(standingQueue, 3*e.datagramTime()/2) + 2*e.history.jitter
}

// wasFull reports whether a queue has stood throughout a stretch, which then shows the link's rate.
func (e *Estimator) wasFull(s stretch) bool { return s.least-e.base > e.target()/3 }

func (e *Estimator) isLimited() bool { return e.now-e.limitedAt < e.period() }

// isBacklogged reports whether the hosts have had more to send for a whole round trip.
func (e *Estimator) isBacklogged() bool {
	return e.isLimited() && e.limitedAt-e.limitedSince > e.period()
}

func (e *Estimator) trusting() bool { return e.Ceiling > 0 && e.capacity >= float64(e.Ceiling) }

// judge applies the rules to a new point.
func (e *Estimator) judge() {
	recent := e.history.last(e.span(), 4*datagram)
	e.queue = e.history.last(4*e.history.jitter, 0).least - e.base
	e.isFast = recent.arrived > fastRate
	allowed, tally := e.lossAllowed()
	lossy := e.loss.judge(e.now, e.history.back(0), e.period(), allowed, tally*datagram)
	switch {
	case e.isFast && e.isShort():
		e.capacity = 0
		e.drain, e.contest = drain{}, contest{}
		e.window = max(e.window, int(recent.arrived/8*e.period().Seconds()))
	case e.drain.isUnderWay() && e.wasFull(recent):
		e.setCapacity(e.loss.capacity(recent))
	case e.drain.begun:
	case lossy:
		e.cutForLoss()
	case e.contest.isOn():
		e.compete(recent)
	case e.isLong(recent):
		e.shorten(e.loss.capacity(recent))
	case e.shared && e.capacity == 0 && e.wasFull(recent) && e.history.count > 4:
		e.beginDrain(recent.passed)
	case e.capacity == 0:
		e.peak = max(e.peak, recent.arrived)
	case e.trusting():
	case e.isLimited() && e.now > e.drainAt:
		e.beginDrain(e.capacity)
	case e.isBacklogged() && e.queue > e.target()/3 && (e.baseRose || e.usual < 0.7*e.peak):
		e.beginContest()
	default:
		e.cruise(e.history.last(max(e.span(), e.period()/2), 4*datagram))
	}
}

func (e *Estimator) setCapacity(capacity float64) {
	e.capacity = min(max(capacity, leastRate), cmp.Or(float64(e.Ceiling), mostRate))
	e.growth = 0
}

func (e *Estimator) bytesIn(d time.Duration) int { return int(e.capacity / 8 * d.Seconds()) }

// rates returns the link's, and the pace.
func (e *Estimator) rates() (int, int) {
	rate, pace := e.capacity, e.capacity*e.gain
	window := e.cruisingWindow()
	switch {
	case e.standsAside():
		return 0, 0
	case e.trusting() && !e.drain.isUnderWay():
		return e.Ceiling, e.Ceiling
	case e.capacity == 0:
		window = max(e.window, leastWindow)
		rate, pace = 8*float64(window)/e.period().Seconds(), mostRate
	case e.contest.isOn():
		window = int(e.contest.flight())
		pace = 1.25 * 8 * float64(window) / e.trip().Seconds()
	case e.drain.isUnderWay():
		window = 0
	case e.drain.isChecking():
		pace = e.capacity
		window = max(window, e.bytesIn(e.trip()+protocol.AckDelay))
	}
	room := 8 * float64(window-e.flight) / burst.Seconds() // so that a pacer's burst fits
	pace = min(pace, max(room, trickle*rate), cmp.Or(float64(e.Ceiling), mostRate))
	if e.Ceiling > 0 && e.drain.begun { // the doubt may yet be lifted
		rate = e.drain.capacity
	}
	return int(min(rate, mostRate)), int(max(pace, trickle*leastRate))
}
