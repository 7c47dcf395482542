package rate

import (
	"cmp"
	"time"
)

// A lossJudge tells the loss that the tunnel causes from a line's noise. It goes by tallies of
// so many bytes, and by the better of the last two, since one burst of noise can spoil one.
type lossJudge struct {
	noise, excess float64 // shares of the bytes: that are lost at any rate, and beyond those
	limit         float64 // the rate that the last cut was to

	from                point // where the open tally begins
	lastShare, lastRate float64
	cutAt               time.Duration
	awaited             int // tallies after the cut, until the noise is known
}

// capacity returns the rate at which a stretch would have filled the link.
func (j *lossJudge) capacity(s stretch) float64 { return min(s.arrived/(1-j.noise), s.passed) }

// judge reports whether more than allowed is lost beyond the noise. It has then set the limit.
func (j *lossJudge) judge(now time.Duration, newest *point, period time.Duration, allowed float64, tally int64) (lossy bool) {
	const mostNoise = 0.3
	if newest.sentAt < j.cutAt {
		j.from = *newest
	}
	passed, arrived := newest.passed-j.from.passed, newest.arrived-j.from.arrived
	took := newest.sentAt - j.from.sentAt
	if passed < tally || took < period*3/4 {
		return false
	}
	share, rate := max(1-float64(arrived)/float64(passed), 0), 8*float64(arrived)/took.Seconds()
	both := min(share, j.lastShare)
	j.excess = max(both-j.noise, 0)
	switch {
	case j.awaited > 0:
		j.awaited--
		j.noise, j.excess = min(both, mostNoise), 0
	case j.excess > allowed:
		j.limit, lossy = max(rate, j.lastRate)/(1-j.noise), true
		j.cutAt, j.awaited = now, 2
	case share < j.noise:
		j.noise += (share - j.noise) / 8
	default:
		j.noise += min(share-j.noise, allowed, mostNoise-j.noise) / 32
	}
	j.from = *newest
	j.lastShare, j.lastRate = share, rate
	return lossy
}

// lossAllowed returns a share, and over how many datagrams it is judged. Unless the pace binds, a cut is likely to be in vain.
func (e *Estimator) lossAllowed() (share float64, tally int64) {
	switch {
	case e.trusting():
		return 0.3, 64
	case e.isLimited() && e.capacity > 0:
		return 0.05, 48
	}
	return 0.2, 96
}

func (e *Estimator) cutForLoss() {
	e.counters.LossCuts++
	e.setCapacity(min(cmp.Or(e.capacity, mostRate), e.loss.limit))
	e.gain, e.growAt = 1, e.now+4*e.period()
	e.contest, e.baseRose = contest{}, false
	e.peak = 0
}
