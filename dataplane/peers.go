package dataplane

import (
	"net/netip"
	"time"

	"refrain/internal/peer"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
)

// PathStats tell how the link's rate is being followed.
type PathStats struct {
	Queue time.Duration // that the tunnel's datagrams wait at the link
	// How often it has emptied that queue, slowed down for loss, and tried for a share against other traffic.
	Drains, LossCuts, Contests uint64
}

// SuperviseEvery is how often Supervise should be called.
const SuperviseEvery = 100 * time.Millisecond

// A State says whether the link is up and, if not, why.
type State string

// The states.
const (
	Up             State = peer.Up
	Waiting        State = peer.Waiting  // to be called by a peer
	NoAnswer       State = peer.NoAnswer // from the peer
	NoRoute        State = peer.NoRoute  // to the peer
	KeysDiffer     State = peer.KeysDiffer
	VersionsDiffer State = peer.VersionsDiffer
	OwnPeer        State = peer.OwnPeer // the peer's address leads back to this end
	NoData         State = peer.NoData  // handshakes work, but data does not cross both ways
	NoLink         State = "no-link"    // on a port of a bridge
)

// A RepairState says whether an end repairs what it sends and, if not, why.
type RepairState string

// The states of repair.
const (
	RepairOn        RepairState = peer.RepairOn
	RepairOff       RepairState = peer.RepairOff
	RepairUnpaced   RepairState = peer.RepairUnpaced
	RepairOldPeer   RepairState = peer.RepairOldPeer
	RepairContested RepairState = "contested" // only earlier releases stop repairing for that
	RepairNoMemory  RepairState = peer.RepairNoMemory
)

// RepairStats describe the repair of what an end sends, but for the last two.
type RepairStats struct {
	State          RepairState
	Resent, Parity uint64 // datagrams
	Bytes          uint64 // that repair has added on the WAN
	Mended         uint64 // lost datagrams that the peer has got after all
	Unrepaired     uint64 // lost datagrams with frames that it never got
	Held, Expired  uint64 // frames from the peer that have waited for an earlier one, and those that did so in vain
}

// StoreStats describe the memory of both directions. The arrays have bytes: of what was sent, then of what was received.
type StoreStats struct {
	Used     [2]int
	BothWays bool // both ends have that on

	// The rest needs store-dir, at either end.
	Saves           bool   // this end has it
	OnDisk, Dormant [2]int // dormant pages wait for the ends to agree on them
	Restoring       bool
	WrittenBytes    uint64
	RestoredBytes   uint64
	DamagedPages    uint64
	DiskErrors      uint64
	Warning         string
}

// configNetwork is the network that a Config's functions describe.
type configNetwork struct{ config *Config }

func (c configNetwork) SendHandshake(_ netip.Addr, to netip.AddrPort, message []byte) {
	c.config.SendHandshake(to, message)
}

func (configNetwork) AnswerFrom(netip.Addr, netip.AddrPort, bool) {}
func (configNetwork) Warnings() []string                          { return nil }

func (c configNetwork) FindRoute(q peer.RouteQuery) (peer.Route, error) {
	path, err := c.config.Route(q.Peer.Addr(), q.Ports)
	return peer.Route{Local: path.Local, LocalMAC: path.LocalMAC, NextHop: path.NextHop, MTU: path.MTU}, err
}

func (e *End) eachPeer(visit func(*peer.Peer)) {
	e.control.Lock()
	defer e.control.Unlock()
	for _, m := range e.members.list {
		visit(m.Peer)
	}
}

// Populate makes the memory of the stores and the queues resident, so that traffic meets no page faults.
func (e *End) Populate() { e.eachPeer((*peer.Peer).Populate) }

// SetPeer changes whom the end calls while the tunnel is down. A hub goes by its file.
func (e *End) SetPeer(address netip.AddrPort) {
	e.control.Lock()
	defer e.control.Unlock()
	if sole := e.members.sole(); sole != nil {
		sole.Call(address)
	}
}

// Handshake takes a datagram that came to this end's port but not to its WAN queues.
func (e *End) Handshake(now time.Duration, from netip.AddrPort, message []byte) {
	e.handshake(now, from, netip.Addr{}, message)
}

func (e *End) handshake(now time.Duration, from netip.AddrPort, to netip.Addr, message []byte) {
	e.control.Lock()
	defer e.control.Unlock()
	if e.hub != nil {
		e.hub.Handshake(now, from, to, message, &e.members, e.networks())
	} else if sole := e.members.sole(); sole != nil {
		sole.Handshake(now, from, to, message)
	}
}

// Flush asks both ends to empty their stores. Stats.Flushing says when they have.
func (e *End) Flush() { e.eachPeer((*peer.Peer).Flush) }

func (e *End) leave() { e.eachPeer((*peer.Peer).Leave) }

func (s *Stats) addMessages(m *peer.Messages) {
	s.WANIn.merge(Traffic(m.In))
	s.WANOut.merge(Traffic(m.Out))
	s.Rejects[Misdirected] += m.Misdirected
	s.Rejects[Foreign] += m.Refused[tunnel.Garbled]
	s.Rejects[WrongKey] += m.Refused[tunnel.WrongKey]
	s.Rejects[WrongVersion] += m.Refused[tunnel.WrongVersion]
	s.Rejects[Reflected] += m.Refused[tunnel.Reflected]
	s.Keys.Stale += m.Refused[tunnel.Stale]
	s.Keys.Throttled += m.Refused[tunnel.Throttled]
}

// addPeer adds the totals that belong to no worker.
func (s *Stats) addPeer(p peer.Status) {
	s.addMessages(&p.Messages)
	s.Handshakes += p.Handshakes
	s.Epochs += p.Epochs
	s.PathChanges += p.PathChanges
}

// describePeer sets what cannot be added up.
func (e *End) describePeer(s *Stats, m *member, p *peer.Status) {
	s.State, s.UpFor = State(p.State), p.UpFor
	s.SinceHandshake, s.Silences = p.SinceHandshake, p.Silences
	s.Peer, s.Local = p.Address, p.Route.Local
	s.Egress = p.Route.Interface
	s.RouteError, s.Port = p.RouteError, p.Port
	s.Keys.describe(m.Peer, p)
	s.Protocol = p.Terms.Version
	s.Lanes, s.OnStandby = p.Terms.Lanes, p.Route.OnStandby

	d := &p.Disk
	s.Stores = StoreStats{
		Used: p.Used, BothWays: p.Terms.Shares, Saves: e.config.Settings.StoreDir != "" && m.slot == 0,
		OnDisk: d.OnDisk, Dormant: d.Suspended, Restoring: d.Restoring,
		WrittenBytes: d.WrittenBytes, RestoredBytes: d.RestoredBytes, DamagedPages: d.DamagedPages, DiskErrors: d.DiskErrors,
		Warning: d.Warning,
	}
	s.StoreUsed, s.StoreSize = p.Used[0], p.StoreSize
	s.Flushing, s.Limits = p.Flushing, limitsOf(p.Limits)
	if live := m.Settings(); settings.Routed(live) {
		s.Routed = &RoutedStats{Interface: settings.FileOf(&e.config.Settings).Name(), AllowedIPs: settings.SectionOf(live).AllowedIPs}
	}
}

// describeRemote follows describePeer.
func (s *Stats) describeRemote(x *remote) {
	if s.Routed != nil {
		s.Routed.SourceNotAllowed += x.refused
	}
	if s.Acceleration == nil && (x.accelerate != nil || x.accelerated.Accelerated > 0) { // it is one peer's
		s.Acceleration = new(AccelerationStats)
		x.reportAcceleration(s.Acceleration)
	}
	if !x.first {
		return
	}
	c := x.link.Conditions()
	s.Rate, s.Repair.State = x.link.Shaper.Rate, RepairState(c.Repair)
	s.Contested = c.Estimate.Contested && x.link.Settings().WANRate == settings.AutoRate
	s.Path.Queue = c.Estimate.Queue
	s.RoundTrip, s.PathMTU = c.RoundTrip, c.MTU
}

func (s *Stats) addRemote(x *remote) {
	link, c := x.link, &x.link.Counters
	s.addShaper(link.Shaper)
	s.refused += x.refused
	if s.Acceleration != nil {
		x.reportAcceleration(s.Acceleration)
	}
	if x.first {
		found := link.RateCounters()
		s.Path.Drains += found.Drains
		s.Path.LossCuts += found.LossCuts
		s.Path.Contests += found.Contests
	}
	s.WANOut.merge(Traffic(c.Sent))
	s.Drops[Loop] += c.Loops
	s.Drops[MissingReference] += c.MissingReferences
	s.Drops[BadChecksum] += c.BadChecksums
	s.Drops[MalformedRecord] += c.MalformedRecords
	s.Rejects[NotSent] += c.NotSent
	s.Rejects[MalformedDatagram] += c.Opened[tunnel.Malformed]
	s.Rejects[UnknownSession] += c.Opened[tunnel.UnknownSession]
	s.Rejects[Replayed] += c.Opened[tunnel.Replayed]
	s.Rejects[Forged] += c.Opened[tunnel.Forged]
	s.Disk.addLink(link.TierCounters())
	s.Encoder.Add(&link.Encoder.Counters)
	for lane := range link.LaneCounters {
		s.Acked += lane.Acked
		s.Lost += lane.Lost
		s.Drops[WANLoss] += lane.FramesLost
		s.Repair.Resent += lane.Repair.Resent
		s.Repair.Parity += lane.Repair.Parity
		s.Repair.Bytes += lane.Repair.Bytes
		s.Repair.Mended += lane.Repair.Mended
		s.Repair.Unrepaired += lane.Unrepaired
		s.Repair.Held += lane.Repair.Held
		s.Repair.Expired += lane.Repair.Expired
	}
}
