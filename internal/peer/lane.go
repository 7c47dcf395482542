package peer

import (
	"net/netip"
	"time"

	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/rate"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
	"refrain/shim"
)

// A lane is a lane of the tunnel with its decoder and its addresses: the wire that its datagrams take.
type lane struct {
	*tunnel.Lane
	link      *Link
	decoder   *shim.Decoder
	output    protocol.Output
	complaint [128]byte
	id, count int
	version   int
	leader    bool
	offer     offer

	envelope packet.Envelope
	routed   bool

	frame []byte // being filled
}

// openLanes starts an epoch. The stores have been reset.
func (l *Link) openLanes(terms tunnel.Terms, ownPorts bool) {
	p := l.peer
	l.Encoder.Reset()
	l.openRoom(terms.Pooled)
	l.pooled, l.unsounded = terms.Pooled, p.config.Hub != nil && !p.config.Hub.maySound(p.now)
	if l.account != nil { // it may have slept for long
		l.now = max(l.now, p.now)
	}
	l.features, l.port = terms.Features, p.session.port
	l.uplink.test, l.pace.peer = portTest{}, rate.Peer{}
	l.stores = storeTalk{epoch: p.session.epochs}
	if l.id == 0 {
		l.stores.disk = p.disk
	}
	l.lan.NewEpoch()
	for id := l.id; id < terms.Lanes; id += p.config.Workers {
		lane := l.addLane(id)
		lane.Reset(l.now, p.config.Probe.FirstNumber)
		lane.Expect(terms.RoundTrip)
		if terms.Repairs {
			lane.AllowRepair()
		}
		lane.decoder.Reset()
		if l.account != nil {
			lane.offer = offer{offered: protocol.LeastRoom, meter: demandMeter{lane.decoder.Demand(), l.now}}
			lane.fitDecoder(protocol.LeastRoom)
		}
		if terms.Shares {
			lane.decoder.Share(p.store, l.Encoder)
		}
		lane.Keys = terms.Keys
		lane.version = terms.Version
		lane.leader = terms.Leader
		lane.count = terms.Lanes
		lane.envelope.To = terms.Peer
		lane.usePort(p.session.port)
		if ownPorts {
			lane.usePort(p.session.port + uint16(id))
		}
	}
	l.emptySpareLanes()
	l.configureLanes()
}

func (l *Link) addLane(id int) *lane {
	if len(l.lanes) == len(l.spareLanes) {
		added := &lane{link: l, id: id, decoder: l.newDecoder()}
		added.Lane = tunnel.NewLane(id, added, &codec{link: l, lane: added}, l.account)
		added.output.Drop = added.drop
		l.spareLanes = append(l.spareLanes, added)
	}
	l.lanes = l.spareLanes[:len(l.lanes)+1]
	return l.lanes[len(l.lanes)-1]
}

// emptySpareLanes is for a hub whose peer has fewer than before.
func (l *Link) emptySpareLanes() {
	if l.account == nil {
		return
	}
	for _, lane := range l.spareLanes[len(l.lanes):] {
		lane.Reset(l.now, 0)
		lane.fitDecoder(protocol.LeastRoom)
	}
}

func (l *Link) newDecoder() *shim.Decoder {
	if l.account != nil {
		return l.station().workspace.NewDecoder(l.peer.mirror)
	}
	return shim.NewDecoder(l.peer.mirror)
}

// configureLanes passes the settings and the route on to the lanes.
func (l *Link) configureLanes() {
	route := &l.uplink.route
	for _, lane := range l.lanes {
		e := &lane.envelope
		e.From = netip.AddrPortFrom(route.Local, e.From.Port())
		e.FromMAC, e.ToMAC = route.LocalMAC, route.NextHop
		e.Unsummed = route.BySocket
		e.DSCP = uint8(l.settings.DSCP)
		lane.routed = route.Local.BitLen() == e.To.Addr().BitLen()
		largest := min(route.MTU, 1500) + packet.EthernetSize - e.Size()
		lane.output.LAN = l.lan
		if l.settings.MSSClamp {
			lane.output.LAN = &clampedLAN{l.lan, lane}
		}
		lane.Options = tunnel.Options{
			Version: lane.version, Leader: lane.leader,
			Keepalive: keepaliveOf(l.settings), FlushDelay: l.settings.FlushDelay, KeepWhole: l.settings.MSSClamp,
			Patience: patienceOf(&l.peer.config, l.settings), Unsounded: l.unsounded,
			Largest: max(largest, protocol.MinDatagram), Wrapping: e.Size(),
		}
	}
	l.configureRepair()
}

func keepaliveOf(s *settings.Values) time.Duration {
	if section := settings.SectionOf(s); section != nil {
		return section.Keepalive
	}
	return 0
}

func patienceOf(config *Config, s *settings.Values) time.Duration {
	switch {
	case config.Hub == nil:
		return 0
	case s.Peer != "":
		return endpointPatience
	}
	return roamingPatience
}

func (l *lane) usePort(port uint16) {
	l.envelope.From = netip.AddrPortFrom(l.envelope.From.Addr(), port)
}

// follow answers to wherever the newest genuine datagram came from, which is how
// a peer behind NAT is found, and found again.
func (l *lane) follow(frame []byte, layout *packet.Layout) {
	from, to := layout.Endpoints(frame)
	if !l.leader && to.Port() != l.envelope.From.Port() {
		l.usePort(to.Port())
	}
	if from.Addr().BitLen() == l.envelope.To.Addr().BitLen() {
		l.envelope.To = from
	}
}

// sent reports whether a UDP frame is between this lane's two ends, on any lane's port.
func (l *lane) sent(f *packet.Frame) bool {
	port := l.link.port
	if from, to := f.Ports(f.Bytes); int(from-port) >= l.count && int(to-port) >= l.count {
		return false
	}
	ours, theirs := f.Endpoints(f.Bytes)
	if ours.Addr() != l.envelope.From.Addr() {
		ours, theirs = theirs, ours
	}
	between := ours.Addr() == l.envelope.From.Addr() && theirs.Addr() == l.envelope.To.Addr()
	return between && int(ours.Port()-port) < l.count
}

// clampMSS makes a SYN ask for segments whose records are sure to fit one datagram.
func (l *lane) clampMSS(f *packet.Frame) {
	const usualGrowth = 16 // flags, a definition and two placements
	f.ClampMSS(f.Bytes, l.LargestWhole()-usualGrowth)
}

// Buffer and Send let a datagram be sealed straight into the WAN port's memory.

func (l *lane) Buffer() []byte {
	l.frame = nil
	if l.routed {
		l.frame = l.link.uplink.out.Buffer()
	}
	if l.frame == nil {
		l.link.Counters.NotSent++
		return nil
	}
	return l.frame[l.envelope.Size():]
}

func (l *lane) Send(n int) {
	n += l.envelope.Size()
	l.envelope.Wrap(l.frame[:n])
	l.link.uplink.out.Send(n)
	l.link.Counters.Sent.Add(n)
	l.link.Shaper.Charge(l.link.now, n)
}
