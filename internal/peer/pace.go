package peer

import (
	"time"

	"refrain/internal/rate"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
)

// The estimator serves wan-rate=auto, and keeps repair from hiding congestion. So this file decides on both pace and repair.

// rateSettings are those that the estimator serves.
type rateSettings struct {
	rate   int
	repair string
}

// estimateFor starts afresh if the settings ask something else of the estimator.
func (p *Peer) estimateFor(s *settings.Values) {
	if s.WANRate != p.estimates.rate || s.WANRate > 0 && s.Repair != p.estimates.repair {
		p.estimates = rateSettings{s.WANRate, s.Repair}
		p.forgetRate()
	}
}

func (p *Peer) forgetRate() { p.estimator.Reset(max(p.estimates.rate, 0)) }

// pace is what a link has last heard from the estimator.
type pace struct{ contested, yielding bool }

func (l *Link) findsRate() bool { return l.settings.WANRate == settings.AutoRate }

// followPath keeps the pace and the queue in step with the path.
func (l *Link) followPath(limited bool) {
	lane := l.lanes[0]
	if lane.Options.Feedback {
		lane.Feedback.Limited = lane.Feedback.Limited || limited && l.Shaper.Len() > 0
		if estimate, ok := l.peer.estimator.Learn(l.now, lane.Feedback); ok {
			lane.Feedback = rate.Feedback{}
			l.follow(estimate)
		}
	}
	roundTrip := min(lane.RoundTrip(), time.Second)
	if lane.Lossy() {
		roundTrip *= 3 // as TCP sees it, whose frames come in bursts after each wait
	}
	if l.pace.yielding && l.findsRate() {
		roundTrip = time.Second // a drop now would handicap the hosts in the contest that may follow
	}
	l.Shaper.Queue.SetPath(l.Shaper.Rate, roundTrip)
	lane.Options.Rate = l.Shaper.Rate
}

func (l *Link) follow(estimate rate.Estimate) {
	before := l.pace
	l.Shaper.Rate, l.pace = estimate.Rate, pace{estimate.Contested, estimate.Yielding}
	if l.pace.contested != before.contested {
		l.configureRepair()
	}
}

// These say whether a link repairs what it sends and, if not, why.
const (
	RepairOn        = "on"
	RepairOff       = "off"
	RepairUnpaced   = "unpaced"
	RepairOldPeer   = "old-peer"
	RepairContested = "contested"
	RepairNoMemory  = "no-memory"
)

func (l *Link) repairState() string {
	switch {
	case l.settings.Repair != "auto":
		return RepairOff
	case l.Shaper.Rate == 0 && !l.peer.config.Probe.RepairUnpaced:
		return RepairUnpaced
	case len(l.lanes) > 0 && !l.features.Repairs:
		return RepairOldPeer
	case len(l.lanes) > 0 && l.lanes[0].repairMemory == nil:
		return RepairNoMemory
	case l.pace.contested:
		return RepairContested
	}
	return RepairOn
}

// configureRepair must follow any change of what repairState looks at.
func (l *Link) configureRepair() {
	if len(l.lanes) == 0 {
		return
	}
	state, lane := l.repairState(), l.lanes[0]
	if lane.Repairing() != (state == RepairOn) {
		l.drain()
	}
	lane.SetRepair(state == RepairOn)
	lane.Options.Feedback = l.findsRate() || l.Shaper.Rate > 0 && (state == RepairOn || state == RepairContested)
	if !lane.Options.Feedback {
		l.Shaper.Rate, l.pace.contested = l.settings.WANRate, false
	}
}

// Mend sends what repair has due, ahead of new frames and out of the same rate.
func (l *Link) Mend() (busy bool) {
	const most = 64
	if len(l.lanes) == 0 || !l.lanes[0].Repairing() {
		return false
	}
	for sent := 0; sent < most && !l.Shaper.Busy(l.now) && l.uplink.out.Fits(tunnel.MendDatagrams) && l.lanes[0].Mend(); sent++ {
		busy = true
	}
	return busy
}

func (l *Link) mendDue() time.Duration {
	const portPoll = 100 * time.Microsecond
	return max(l.lanes[0].MendAt(), l.Shaper.Free(), l.now+portPoll)
}
