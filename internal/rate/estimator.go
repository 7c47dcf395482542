// Package rate finds a link's rate, and paces to it.
//
// With wan-rate=auto, the Estimator keeps about 5 ms of queue at the bottleneck, by the tunnel's own acknowledgements.
// While that queue stands, what arrives is the link's rate. Without one, the rate grows by 2% a round trip at first,
// and up to 40%; from the start until the first queue, it outruns TCP's slow start. While the pace holds nothing back,
// a queue must stand for a round trip to count. Loss counts only above 15%, twice in a row over 64 datagrams,
// and is then always taken for congestion.
//
// A queue that does not shrink when the rate is cut belongs to someone else: the link is contested, and the hosts' own
// TCP competes for it, unpaced and unrepaired. Until that is settled, CoDel spares TCP, which would otherwise enter the
// contest with a halved window. A flow that takes up all that is given way keeps the queue short, so a rate under an
// eighth of its recent peak starts a brief contest too.
//
// Hiding loss would hide congestion. So when losses come with two round trips of a queue over 45 ms, or exceed 30%,
// the Estimator takes over from a set wan-rate, until it is back at that rate.
package rate

import (
	"cmp"
	"math"
	"slices"
	"time"

	"refrain/internal/protocol"
)

// An Estimator's rates are in bits a second.
const (
	// First is the rate before anything is known.
	First               = 10e6
	leastRate, mostRate = 64e3, 400e9

	// standingQueue is what an Estimator keeps at the bottleneck. While there is one, what arrives is the link's rate.
	standingQueue = 5 * time.Millisecond
	// shortestPeriod stands for the round trip of a short path: acknowledgements come no faster.
	shortestPeriod = protocol.AckDelay
	// The rate grows by a share in each period without a queue, which doubles every second period.
	firstGrowth, mostGrowth = 0.02, 0.4
	// Until it first meets a queue, it keeps ahead of TCP's slow start, which any wait here would end.
	startGrowth = 1.5
	// deepestCut is the least share of the link's rate that is sent while its queue drains.
	deepestCut = 0.6
	// More loss than this is taken for a full buffer or a policer, and less for noise.
	heavyLoss = 0.15
	// Against the operator's word, a queue must be so many times as long.
	doubt = 3
	// An empty path's round trip is remembered for one to two such spans.
	baseSpan = time.Minute
	// contestFor is how long an Estimator stands aside before it tries again to empty the queue, unless that has been short for calmFor.
	contestFor, calmFor = time.Minute, 2 * time.Second
	// A rate that stays so far under its peak for squeezedFor gets a contest on trial.
	squeezed              = 8
	squeezedFor, trialFor = time.Second, 5 * time.Second
	// lossMemory is for how long a loss that repair has hidden casts doubt on a set rate.
	lossMemory = 3 * time.Second

	never = time.Duration(1 << 62)
)

// Feedback is what acknowledgements have said of the path.
type Feedback struct {
	Passed, Arrived int64         // bytes on the wire whose fate is known, and those of them that came
	LeastTrip       time.Duration // or zero
	Limited         bool          // the pacer has held frames back
	Lost            bool          // repair has hidden a loss from the hosts
}

// Add takes more.
func (f *Feedback) Add(more Feedback) {
	f.Passed += more.Passed
	f.Arrived += more.Arrived
	f.Limited = f.Limited || more.Limited
	f.Lost = f.Lost || more.Lost
	if more.LeastTrip > 0 && (f.LeastTrip == 0 || more.LeastTrip < f.LeastTrip) {
		f.LeastTrip = more.LeastTrip
	}
}

// A round is the feedback of about a quarter of a period.
type round struct {
	Feedback
	start time.Duration
}

// An Estimator finds a link's rate by the delay of its queue, and follows it. The zero Estimator is ready.
type Estimator struct {
	// Ceiling, if set, is the rate that the operator has given. The Estimator then goes below it only where repair
	// would otherwise hide congestion: from a loss on, until it is back at the ceiling.
	Ceiling int
	lostAt  time.Duration

	rate   float64
	rounds [16]round // the first is being filled

	base, lastBase time.Duration // the least round trips of this span and the one before
	peak, lastPeak float64       // and the highest rates of arrival
	baseAt         time.Duration

	tally     Feedback      // since loss was last judged
	lastLost  float64       // the share in the tally before
	undrained time.Duration // by how much the cuts should have shortened a modest queue

	capacity      float64 // as last measured
	growth        float64
	longSince     time.Duration // the queue has been long, or in a contest when it last was; or zero
	longest       time.Duration // in that time
	contestUntil  time.Duration
	squeezedSince time.Duration // or zero
}

// Rate returns the rate to pace to.
func (e *Estimator) Rate() int {
	if e.rate == 0 {
		return cmp.Or(e.Ceiling, First)
	}
	return int(e.rate)
}

// Contested reports whether others keep the bottleneck's queue long. The hosts' own TCP then competes with them, unpaced.
func (e *Estimator) Contested() bool { return e.contestUntil != 0 }

// Yielding reports whether the rate has been cut for a long queue that may turn out to be others'.
func (e *Estimator) Yielding() bool { return e.longSince != 0 && !e.Contested() }

// Learn takes the feedback since the last call.
func (e *Estimator) Learn(now time.Duration, feedback Feedback) {
	if e.rate == 0 {
		e.rate, e.growth = float64(e.Rate()), startGrowth
		e.lostAt = -never
		e.base, e.lastBase = never, never
		e.rounds[0].start, e.baseAt = now, now
	}
	if feedback.Lost {
		e.lostAt = now
	}
	open := &e.rounds[0]
	open.Add(feedback)
	e.tally.Add(feedback)
	if feedback.LeastTrip == 0 {
		return
	}
	if now-e.baseAt > baseSpan {
		e.lastBase, e.base = e.base, never
		e.lastPeak, e.peak = e.peak, 0
		e.baseAt = now
	}
	e.base = min(e.base, feedback.LeastTrip)
	base := min(e.base, e.lastBase)
	period := max(base, shortestPeriod)
	if now-open.start < period/4 {
		return
	}
	delivered := e.judgeLoss()
	if e.Ceiling == 0 || e.Rate() < e.Ceiling || e.Contested() || e.overdriven(now, base, delivered) {
		e.adjust(now, period, base, delivered)
		e.rate = min(max(e.rate, leastRate), cmp.Or(float64(e.Ceiling), mostRate))
	}
	copy(e.rounds[1:], e.rounds[:])
	e.rounds[0] = round{start: now}
}

// lately returns the feedback of about the last period, but only of rounds that had a round trip of at least so
// much, as had the one before. In those, the link was never idle.
func (e *Estimator) lately(now, period, least time.Duration) (sum Feedback, took time.Duration) {
	for i := 0; i+1 < len(e.rounds) && took < max(period, 3*protocol.AckDelay); i++ {
		paused := now-took-e.rounds[i].start > max(period, protocol.LazyAckDelay+3*protocol.AckDelay)
		if paused || min(e.rounds[i].LeastTrip, e.rounds[i+1].LeastTrip) < least {
			break
		}
		sum.Add(e.rounds[i].Feedback)
		took = now - e.rounds[i].start
	}
	return sum, took
}

func bitRate(bytes int64, took time.Duration) float64 {
	return 8 * float64(bytes) / max(took, time.Millisecond).Seconds()
}

// overdriven reports whether losses come with signs of congestion that jitter or a noisy line would not give.
func (e *Estimator) overdriven(now, base time.Duration, delivered float64) bool {
	short := func(r round) bool { return r.LeastTrip < base+3*doubt*standingQueue }
	return now-e.lostAt < lossMemory && (delivered < 1-2*heavyLoss || !slices.ContainsFunc(e.rounds[:8], short))
}

func (e *Estimator) adjust(now, period, base time.Duration, delivered float64) {
	all, allTook := e.lately(now, period, 1)
	if allTook >= period {
		e.peak = max(e.peak, bitRate(all.Arrived, allTook))
	}
	// On a slow link, one datagram alone takes longer than the usual queue. A rate that has given way to others does not show one.
	link := max(e.rate, e.peak, e.lastPeak)
	target := max(standingQueue, time.Duration(2*8*protocol.MaxDatagram*float64(time.Second)/link))
	tolerated := heavyLoss
	if e.Ceiling > 0 {
		target, tolerated = doubt*target, 2*heavyLoss
	}
	queue := e.rounds[0].LeastTrip - base
	periods := min(float64(now-e.rounds[0].start)/float64(period), 1)
	full, fullTook := e.lately(now, period, base+target/3)
	_, longFor := e.lately(now, period, base+2*target)
	// Three periods to move the queue are slow enough not to swing, with news that is one period old.
	correction := max(1+float64(target-queue)/float64(3*max(period, 3*protocol.AckDelay)), deepestCut)

	e.watchContest(now, period, queue, target, e.rate < bitRate(all.Arrived, allTook))
	e.watchSqueeze(now, period, all.Limited)
	e.watchBase(now, queue, target, correction)
	wanted := e.rate
	switch measured := fullTook >= max(period/2, 2*protocol.AckDelay); {
	case e.Contested():
		wanted = max(e.rate, 3*bitRate(all.Arrived, allTook))
	case all.Passed == 0: // an idle link shows nothing
	case delivered < 1-tolerated && all.Limited && queue < 3*target:
		e.rate = min(e.rate, max(bitRate(all.Arrived, allTook), deepestCut*e.rate))
		wanted = e.found(e.rate)
	case e.rounds[0].Limited && (queue < target/3 || e.growth == startGrowth && queue < 2*target):
		wanted = max(e.grow(periods, bitRate(all.Passed, allTook)), e.capacity)
	// While the pace holds nothing back, a passing delay may be others' doing, and says nothing of the link's rate.
	case measured && queue > 3*target && (full.Limited || longFor >= period):
		wanted = correction * e.found(bitRate(full.Arrived, fullTook))
	// With a short queue, loss is noise, and takes the link's time too. If much less has passed than
	// the pace allows, the hosts have paused, and the queue may be only jitter.
	case measured && full.Limited && bitRate(full.Passed, fullTook) > 0.75*e.rate:
		wanted = correction * e.found(bitRate(full.Passed, fullTook))
	case queue > target:
		wanted *= math.Pow(correction, periods)
	}
	e.rate = max(wanted, e.rate*math.Pow(deepestCut, 2*periods))
}

// found takes a measure of the link's rate, to return to once the queue has drained.
func (e *Estimator) found(capacity float64) float64 {
	e.capacity, e.growth = capacity, firstGrowth
	return capacity
}

// judgeLoss returns the share of bytes that have arrived, once in so many datagrams. In between it returns 1.
// It takes the better of two tallies in a row, since one burst of noise can spoil one.
func (e *Estimator) judgeLoss() (delivered float64) {
	if e.tally.Passed < 64*protocol.MaxDatagram {
		return 1
	}
	lost := 1 - float64(e.tally.Arrived)/float64(e.tally.Passed)
	delivered = 1 - min(lost, e.lastLost)
	e.tally, e.lastLost = Feedback{}, lost
	return delivered
}

// watchBase notices a path that has become a little longer: what looks like a queue does not drain.
func (e *Estimator) watchBase(now, queue, target time.Duration, correction float64) {
	if queue <= target || queue >= 3*target {
		e.undrained = 0
		return
	}
	e.undrained += time.Duration((1 - correction) * float64(now-e.rounds[0].start))
	if e.undrained > 4*target {
		e.base, e.lastBase = e.rounds[0].LeastTrip, never
		e.undrained = 0
	}
}

// grow returns a higher rate, unless the hosts leave this one unused. What is known to have been sent lags by a period or two.
func (e *Estimator) grow(periods, sent float64) float64 {
	if e.rate > (1.1+3*e.growth)*sent {
		return e.rate
	}
	if e.growth < mostGrowth {
		e.growth = min(e.growth*math.Pow(2, periods/2), mostGrowth)
	}
	return e.rate * math.Pow(1+e.growth, periods)
}

// watchContest notices a queue that does not shrink although the rate has been cut.
func (e *Estimator) watchContest(now, period, queue, target time.Duration, isCut bool) {
	switch {
	case e.Contested() && (now > e.contestUntil || now-e.longSince > calmFor):
		e.contestUntil, e.longSince = 0, 0
	case e.Contested() && queue > target:
		e.longSince = now
	case e.Contested():
	case queue < 3*target:
		e.longSince = 0
	case e.longSince == 0 && !isCut: // later it is not asked again, since what arrives shrinks with each cut
	case e.longSince == 0 || queue < e.longest*3/4:
		e.longSince, e.longest = now, queue
	case now-e.longSince > 3*(max(period, 3*protocol.AckDelay)+queue):
		e.contestUntil, e.longSince = now+contestFor, now
	default:
		e.longest = max(e.longest, queue)
	}
}

// watchSqueeze notices others who take up all that is given way, so that the queue stays short. A link that
// has become much slower looks the same, so the contest is brief, and the peak is forgotten.
func (e *Estimator) watchSqueeze(now, period time.Duration, limited bool) {
	switch {
	case !limited || e.Contested() || e.Ceiling > 0 || squeezed*e.rate > max(e.peak, e.lastPeak):
		e.squeezedSince = 0
	case e.squeezedSince == 0:
		e.squeezedSince = now
	case now-e.squeezedSince > squeezedFor+3*period:
		e.contestUntil, e.longSince = now+trialFor, now
		e.peak, e.lastPeak = 0, 0
	}
}
