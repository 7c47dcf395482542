package peer

import (
	"net/netip"
	"time"

	"refrain/internal/disk"
	"refrain/internal/packet"
	"refrain/internal/rate"
	"refrain/internal/tunnel"
)

// A Status describes a Peer at one moment.
type Status struct {
	State                 string
	UpFor, SinceHandshake time.Duration
	Silences              uint64
	Address               netip.AddrPort
	Terms                 tunnel.Terms
	Flushing              bool
	Port                  uint16

	OldKeysLeft time.Duration
	Twins       tunnel.Twins

	Handshakes, Epochs uint64
	Messages           Messages

	Route       Route
	RouteError  error
	RoutedFor   time.Duration
	PathChanges uint64

	Used      [2]int // bytes of the store and of the mirror
	StoreSize int
	Disk      disk.Stats
	Limits    [2]Limit // of what is sent, and of what is received
	OnTier    int      // bytes
}

// Messages counts those of handshakes.
type Messages struct {
	In, Out     packet.Traffic
	Refused     [tunnel.Refusals]uint64
	Misdirected uint64 // datagrams of data that came the same way
}

// Status returns all that does not belong to one worker.
func (p *Peer) Status() Status {
	session := &p.session
	s := Status{
		State: p.health.state, Silences: p.health.silences, Address: session.address, Terms: session.terms,
		Handshakes: session.handshakes, Epochs: session.epochs, Messages: session.messages,
		Route: p.routing.route, RouteError: p.routing.err, RoutedFor: p.now - p.routing.changedAt, PathChanges: p.routing.changes,
	}
	s.Port, s.OldKeysLeft = session.port, session.handshake.OldKeysLeft(p.now)
	s.Limits = p.limitsNow()
	s.Twins = session.handshake.Twins(p.now)
	if p.Up() {
		s.UpFor = p.now - p.health.upSince
	}
	if session.handshakes > 0 {
		s.SinceHandshake = p.now - session.agreedAt
	}
	if p.disk != nil {
		s.Disk = p.disk.Stats()
	}
	if p.account != nil {
		s.OnTier = p.account.Used()
	}
	s.Flushing = s.Disk.Removing || session.handshake.Flushing()
	s.Used[0], s.StoreSize = p.store.Fill()
	s.Used[1], _ = p.mirror.Fill()
	return s
}

// PublicKeys returns this end's and the peer's, or nothing with a shared key.
func (p *Peer) PublicKeys() (own, peer string) { return p.session.handshake.PublicKeys() }

// Counters are a Link's totals.
type Counters struct {
	Sent     packet.Traffic
	NotSent  uint64                  // datagrams
	Received uint64                  // frames from the WAN port, for the caller to count
	Opened   [tunnel.Outcomes]uint64 // datagrams

	// These count frames that were dropped.
	Loops, MissingReferences, BadChecksums, MalformedRecords uint64
}

// Conditions describe a Link at one moment.
type Conditions struct {
	Features  tunnel.Features // that both ends have
	Up        bool
	Estimate  rate.Estimate
	Repair    string
	Repairing bool
	RoundTrip time.Duration
	MTU       int
}

// Conditions returns what is known of the path.
func (l *Link) Conditions() Conditions {
	c := Conditions{Features: l.features, Up: l.Up(), Estimate: l.pace.estimate, Repair: l.repairState()}
	if len(l.lanes) > 0 {
		lane := l.lanes[0]
		c.Repairing, c.RoundTrip = lane.Repairing(), lane.RoundTrip()
		c.MTU = lane.Size() + lane.envelope.Size() - packet.EthernetSize
	}
	return c
}

// RateCounters returns the totals of the peer's estimator.
func (l *Link) RateCounters() rate.Counters { return l.pace.estimate.Counters }

// LaneCounters yields the totals of each lane that there has been.
func (l *Link) LaneCounters(yield func(*tunnel.Counters) bool) {
	for _, lane := range l.spareLanes {
		if !yield(&lane.Counters) {
			return
		}
	}
}
