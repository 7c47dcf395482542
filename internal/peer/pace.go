package peer

import (
	"time"

	"refrain/internal/protocol"
	"refrain/internal/rate"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
)

// The estimator serves wan-rate=auto, and keeps repair from hiding congestion. So this file decides on both pace and repair.

// rateSettings are those that the estimator serves.
type rateSettings struct {
	rate.Options
	used bool
}

func rateSettingsOf(s *settings.Values) rateSettings {
	if s.WANRate == settings.AutoRate {
		return rateSettings{rate.Options{Always: s.Accelerate}, true} // an accelerated connection has nothing else to slow it
	}
	return rateSettings{rate.Options{Ceiling: s.WANRate}, s.WANRate > 0 && s.Repair == "auto"}
}

// estimateFor starts afresh if the settings ask something else of the estimator.
func (p *Peer) estimateFor(s *settings.Values) {
	if wanted := rateSettingsOf(s); wanted != p.estimates {
		p.estimates = wanted
		p.forgetRate()
	}
}

func (p *Peer) forgetRate() { p.estimator.Reset(p.estimates.Options) }

const askEvery = 100 * time.Millisecond

// pace is a link's dealings with the estimator.
type pace struct {
	estimated bool
	askAt     time.Duration // while the estimator stands aside, it is asked only then, and when there is a timing
	estimate  rate.Estimate
	flight    int          // as it has last been told
	uplink    *rate.Uplink // nil unless the node is a hub
	peer      rate.Peer
	repair    string // as the lane was last told

	waited, notedAt time.Duration // for how long in all frames have waited for the pace
	waits           bool
}

func (p *pace) noteWaiting(now time.Duration, waits bool) {
	if p.waits {
		p.waited += now - p.notedAt
	}
	p.notedAt, p.waits = now, waits
}

// followPath keeps the pace and the queue in step with the path.
func (l *Link) followPath(limited bool) {
	lane := l.lanes[0]
	feedback := lane.Feedback()
	switch {
	case !l.pace.estimated:
		*feedback = rate.Feedback{}
	case l.Shaper.Rate > 0 || feedback.RoundTrip > 0 || l.now >= l.pace.askAt:
		feedback.Limited = feedback.Limited || limited && l.Shaper.Len() > 0
		l.learn(feedback, lane.Flight())
	}
	if l.Shaper.Rate == 0 {
		return
	}
	l.Shaper.Queue.SetPath(l.Shaper.Rate, min(lane.RoundTrip(), time.Second), lane.Lossy())
	lane.Options.Rate, lane.Options.Starting = l.Shaper.Rate, l.pace.estimate.Starting
	lane.Options.Queue = l.pace.estimate.Queue
	if l.pace.uplink != nil {
		lane.Options.Queue += l.pace.uplink.Queue()
	}
}

func (l *Link) learn(feedback *rate.Feedback, flight int) {
	feedback.Flight = flight - l.pace.flight
	own := *feedback
	if l.pace.uplink != nil && own.RoundTrip > 0 {
		own.Delay -= l.sharedQueue(own.Timing, flight)
	}
	estimate, ok := l.peer.estimator.Learn(l.now, own)
	if !ok {
		return
	}
	*feedback = rate.Feedback{}
	wasPaced := l.Shaper.Rate > 0
	l.Shaper.SetRate(estimate.Rate)
	l.pace.askAt = l.now + askEvery
	l.pace.flight, l.pace.estimate = flight, estimate
	if wasPaced != (l.Shaper.Rate > 0) {
		l.configureRepair()
	}
}

// sharedQueue tells the uplink of a timing, and returns how much of its delay is the uplink's to see to.
func (l *Link) sharedQueue(t rate.Timing, flight int) time.Duration {
	const few = 4 * protocol.MaxDatagram
	return l.pace.uplink.Observe(l.now, &l.pace.peer, t, flight > few || l.Shaper.Len() > 0, l.Shaper.AwaitsTurns(l.now))
}

// These say whether a link repairs what it sends and, if not, why.
const (
	RepairOn       = "on"
	RepairOff      = "off"
	RepairUnpaced  = "unpaced"
	RepairOldPeer  = "old-peer"
	RepairNoMemory = "no-memory"
)

func (l *Link) repairState() string {
	switch {
	case l.settings.Repair != "auto":
		return RepairOff
	case l.Shaper.Rate == 0 && !l.peer.config.Probe.RepairUnpaced:
		return RepairUnpaced
	case len(l.lanes) > 0 && !l.features.Repairs:
		return RepairOldPeer
	case l.account != nil && l.account.Refused:
		return RepairNoMemory
	}
	return RepairOn
}

// configureRepair must follow any change of what repairState looks at.
func (l *Link) configureRepair() {
	l.pace.estimated = rateSettingsOf(l.settings).used
	if len(l.lanes) == 0 {
		return
	}
	l.pace.repair = l.repairState()
	on, lane := l.pace.repair == RepairOn, l.lanes[0]
	if lane.Repairing() != on {
		l.drain()
	}
	lane.SetRepair(on)
}

// followRepair is for what other peers can change.
func (l *Link) followRepair() {
	if l.repairState() != l.pace.repair {
		l.configureRepair()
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
	mendAt := l.lanes[0].MendAt()
	if mendAt <= l.now && l.Shaper.Busy(l.now) && l.Shaper.AwaitTurn(l.now) {
		return never
	}
	return max(mendAt, l.Shaper.Free(), l.now+portPoll)
}
