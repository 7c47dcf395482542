package peer

import (
	"path/filepath"
	"time"

	"refrain"
	"refrain/internal/disk"
	"refrain/internal/tier"
	"refrain/internal/tunnel"
	"refrain/workers"
)

// NewTier returns the store on a disk that a node's peers share, or nil without store-disk. It is for Config.Tier.
func NewTier(config Config, loops []*workers.Loop, clock func() time.Time) (*tier.Tier, error) {
	s := config.Settings
	if s.StoreDisk == 0 || s.StoreDir == "" {
		return nil, nil
	}
	device := config.Probe.Disk
	if device == nil {
		device = &disk.Folder{Path: filepath.Join(s.StoreDir, "segments")}
	}
	t, err := tier.New(tier.Config{
		Device: device, Size: s.StoreDisk, Kernel: refrain.Kernel(s.CPUKernel), Clock: clock,
		Stepped: config.Stepped, Stalled: config.Probe.DiskStalled,
	}, loops)
	return t, explainInUse(err, s)
}

// endRound comes before the stores are changed under the links.
func (l *Link) endRound() {
	if l.tier != nil {
		l.beginRound(tier.Round{})
	}
}

func (l *Link) beginRound(r tier.Round) {
	l.tier.Begin(r)
	l.Encoder.Archive = nil
	if l.tier.InUse() {
		l.Encoder.Archive = l.tier
	}
}

// beginRound follows that.
func (p *Peer) beginRound() {
	if p.account == nil {
		return
	}
	terms := &p.session.terms
	round := p.account.Begin(tier.Terms{Tiered: terms.Tiered, Size: terms.StoreSize, BothWays: terms.Shares})
	p.each(func(l *Link) { l.beginRound(round) })
}

// keepTier passes on what the encoder has told the tier, and the tier's messages.
func (l *Link) keepTier(paces bool) (due time.Duration) {
	if !l.tier.InUse() {
		return never
	}
	lane := l.lanes[0]
	due = l.tier.Tick(l.now, lane.RoundTrip(), l.room.lastReleased, tier.Load{IsPaced: paces, Sheds: l.sending.shed > 1})
	for l.tier.HasMessage() {
		if !l.uplink.out.Fits(1 + tunnel.TickDatagrams) {
			return min(due, l.now+portPoll)
		}
		l.tier.Message(lane.Tell)
	}
	return due
}

// TierCounters returns the link's share of the tier's totals.
func (l *Link) TierCounters() tier.LinkCounters {
	if l.tier == nil {
		return tier.LinkCounters{}
	}
	return l.tier.Counters
}
