package tunnel

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A Finder's rates are in bits a second.
const (
	firstRate           = 10e6
	leastRate, mostRate = 64e3, 400e9

	// standingQueue is what a Finder keeps at the bottleneck. While there is one, what arrives is the link's rate.
	standingQueue = 5 * time.Millisecond
	// shortestPeriod stands for the round trip of a short path: acknowledgements come no faster.
	shortestPeriod = ackDelay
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
	// contestFor is how long a Finder stands aside before it tries again to empty the queue, unless that has been short for calmFor.
	contestFor, calmFor = time.Minute, 2 * time.Second
	// A rate that stays so far under its peak for squeezedFor gets a contest on trial.
	squeezed              = 8
	squeezedFor, trialFor = time.Second, 5 * time.Second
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

// A Finder finds a link's rate by the delay of its queue, and follows it. The zero Finder is ready.
type Finder struct {
	// Ceiling, if set, is the rate that the operator has given. The Finder then goes below it only where repair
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
func (f *Finder) Rate() int {
	if f.rate == 0 {
		return cmp.Or(f.Ceiling, firstRate)
	}
	return int(f.rate)
}

// Contested reports whether others keep the bottleneck's queue long. The hosts' own TCP then competes with them, unpaced.
func (f *Finder) Contested() bool { return f.contestUntil != 0 }

// Yielding reports whether the rate has been cut for a long queue that may turn out to be others'.
func (f *Finder) Yielding() bool { return f.longSince != 0 && !f.Contested() }

// Learn takes the feedback since the last call.
func (f *Finder) Learn(now time.Duration, feedback Feedback) {
	if f.rate == 0 {
		f.rate, f.growth = float64(f.Rate()), startGrowth
		f.lostAt = -never
		f.base, f.lastBase = never, never
		f.rounds[0].start, f.baseAt = now, now
	}
	if feedback.Lost {
		f.lostAt = now
	}
	open := &f.rounds[0]
	open.Add(feedback)
	f.tally.Add(feedback)
	if feedback.LeastTrip == 0 {
		return
	}
	if now-f.baseAt > baseSpan {
		f.lastBase, f.base = f.base, never
		f.lastPeak, f.peak = f.peak, 0
		f.baseAt = now
	}
	f.base = min(f.base, feedback.LeastTrip)
	base := min(f.base, f.lastBase)
	period := max(base, shortestPeriod)
	if now-open.start < period/4 {
		return
	}
	delivered := f.judgeLoss()
	if f.Ceiling == 0 || f.Rate() < f.Ceiling || f.Contested() || f.overdriven(now, base, delivered) {
		f.adjust(now, period, base, delivered)
		f.rate = min(max(f.rate, leastRate), cmp.Or(float64(f.Ceiling), mostRate))
	}
	copy(f.rounds[1:], f.rounds[:])
	f.rounds[0] = round{start: now}
}

// lately returns the feedback of about the last period, but only of rounds that had a round trip of at least so
// much, as had the one before. In those, the link was never idle.
func (f *Finder) lately(now, period, least time.Duration) (sum Feedback, took time.Duration) {
	for i := 0; i+1 < len(f.rounds) && took < max(period, 3*ackDelay); i++ {
		paused := now-took-f.rounds[i].start > max(period, lazyDelay+3*ackDelay)
		if paused || min(f.rounds[i].LeastTrip, f.rounds[i+1].LeastTrip) < least {
			break
		}
		sum.Add(f.rounds[i].Feedback)
		took = now - f.rounds[i].start
	}
	return sum, took
}

func bitRate(bytes int64, took time.Duration) float64 {
	return 8 * float64(bytes) / max(took, time.Millisecond).Seconds()
}

// overdriven reports whether losses come with signs of congestion that jitter or a noisy line would not give.
func (f *Finder) overdriven(now, base time.Duration, delivered float64) bool {
	short := func(r round) bool { return r.LeastTrip < base+3*doubt*standingQueue }
	return now-f.lostAt < penalty && (delivered < 1-2*heavyLoss || !slices.ContainsFunc(f.rounds[:8], short))
}

func (f *Finder) adjust(now, period, base time.Duration, delivered float64) {
	all, allTook := f.lately(now, period, 1)
	if allTook >= period {
		f.peak = max(f.peak, bitRate(all.Arrived, allTook))
	}
	// On a slow link, one datagram alone takes longer than the usual queue. A rate that has given way to others does not show one.
	link := max(f.rate, f.peak, f.lastPeak)
	target := max(standingQueue, time.Duration(2*8*MaxDatagram*float64(time.Second)/link))
	tolerated := heavyLoss
	if f.Ceiling > 0 {
		target, tolerated = doubt*target, 2*heavyLoss
	}
	queue := f.rounds[0].LeastTrip - base
	periods := min(float64(now-f.rounds[0].start)/float64(period), 1)
	full, fullTook := f.lately(now, period, base+target/3)
	_, longFor := f.lately(now, period, base+2*target)
	// Three periods to move the queue are slow enough not to swing, with news that is one period old.
	correction := max(1+float64(target-queue)/float64(3*max(period, 3*ackDelay)), deepestCut)

	f.watchContest(now, period, queue, target, f.rate < bitRate(all.Arrived, allTook))
	f.watchSqueeze(now, period, all.Limited)
	f.watchBase(now, queue, target, correction)
	wanted := f.rate
	switch measured := fullTook >= max(period/2, 2*ackDelay); {
	case f.Contested():
		wanted = max(f.rate, 3*bitRate(all.Arrived, allTook))
	case all.Passed == 0: // an idle link shows nothing
	case delivered < 1-tolerated && all.Limited && queue < 3*target:
		f.rate = min(f.rate, max(bitRate(all.Arrived, allTook), deepestCut*f.rate))
		wanted = f.found(f.rate)
	case f.rounds[0].Limited && (queue < target/3 || f.growth == startGrowth && queue < 2*target):
		wanted = max(f.grow(periods, bitRate(all.Passed, allTook)), f.capacity)
	// While the pace holds nothing back, a passing delay may be others' doing, and says nothing of the link's rate.
	case measured && queue > 3*target && (full.Limited || longFor >= period):
		wanted = correction * f.found(bitRate(full.Arrived, fullTook))
	// With a short queue, loss is noise, and takes the link's time too. If much less has passed than
	// the pace allows, the hosts have paused, and the queue may be only jitter.
	case measured && full.Limited && bitRate(full.Passed, fullTook) > 0.75*f.rate:
		wanted = correction * f.found(bitRate(full.Passed, fullTook))
	case queue > target:
		wanted *= math.Pow(correction, periods)
	}
	f.rate = max(wanted, f.rate*math.Pow(deepestCut, 2*periods))
}

// found takes a measure of the link's rate, to return to once the queue has drained.
func (f *Finder) found(capacity float64) float64 {
	f.capacity, f.growth = capacity, firstGrowth
	return capacity
}

// judgeLoss returns the share of bytes that have arrived, once in so many datagrams. In between it returns 1.
// It takes the better of two tallies in a row, since one burst of noise can spoil one.
func (f *Finder) judgeLoss() (delivered float64) {
	if f.tally.Passed < 64*MaxDatagram {
		return 1
	}
	lost := 1 - float64(f.tally.Arrived)/float64(f.tally.Passed)
	delivered = 1 - min(lost, f.lastLost)
	f.tally, f.lastLost = Feedback{}, lost
	return delivered
}

// watchBase notices a path that has become a little longer: what looks like a queue does not drain.
func (f *Finder) watchBase(now, queue, target time.Duration, correction float64) {
	if queue <= target || queue >= 3*target {
		f.undrained = 0
		return
	}
	f.undrained += time.Duration((1 - correction) * float64(now-f.rounds[0].start))
	if f.undrained > 4*target {
		f.base, f.lastBase = f.rounds[0].LeastTrip, never
		f.undrained = 0
	}
}

// grow returns a higher rate, unless the hosts leave this one unused. What is known to have been sent lags by a period or two.
func (f *Finder) grow(periods, sent float64) float64 {
	if f.rate > (1.1+3*f.growth)*sent {
		return f.rate
	}
	if f.growth < mostGrowth {
		f.growth = min(f.growth*math.Pow(2, periods/2), mostGrowth)
	}
	return f.rate * math.Pow(1+f.growth, periods)
}

// watchContest notices a queue that does not shrink although the rate has been cut.
func (f *Finder) watchContest(now, period, queue, target time.Duration, isCut bool) {
	switch {
	case f.Contested() && (now > f.contestUntil || now-f.longSince > calmFor):
		f.contestUntil, f.longSince = 0, 0
	case f.Contested() && queue > target:
		f.longSince = now
	case f.Contested():
	case queue < 3*target:
		f.longSince = 0
	case f.longSince == 0 && !isCut: // later it is not asked again, since what arrives shrinks with each cut
	case f.longSince == 0 || queue < f.longest*3/4:
		f.longSince, f.longest = now, queue
	case now-f.longSince > 3*(max(period, 3*ackDelay)+queue):
		f.contestUntil, f.longSince = now+contestFor, now
	default:
		f.longest = max(f.longest, queue)
	}
}

// watchSqueeze notices others who take up all that is given way, so that the queue stays short. A link that
// has become much slower looks the same, so the contest is brief, and the peak is forgotten.
func (f *Finder) watchSqueeze(now, period time.Duration, limited bool) {
	switch {
	case !limited || f.Contested() || f.Ceiling > 0 || squeezed*f.rate > max(f.peak, f.lastPeak):
		f.squeezedSince = 0
	case f.squeezedSince == 0:
		f.squeezedSince = now
	case now-f.squeezedSince > squeezedFor+3*period:
		f.contestUntil, f.longSince = now+trialFor, now
		f.peak, f.lastPeak = 0, 0
	}
}
