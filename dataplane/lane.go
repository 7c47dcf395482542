package dataplane

import (
	"net/netip"

	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/tunnel"
	"refrain/shim"
)

// A lane is a lane of the tunnel with its addresses: the wire that its datagrams take.
type lane struct {
	*tunnel.Lane
	worker    *worker
	codec     laneCodec
	id, count int
	leader    bool

	envelope  packet.Envelope
	localTail [4]byte
	routed    bool

	frame        []byte // being filled
	repairMemory *mem.Region
}

// openLanes starts an epoch. The stores have been reset.
func (c *tunnelCarrier) openLanes(session tunnel.Terms, ownPorts bool) {
	c.encoder.Reset()
	c.portTest = portTest{}
	c.storeTalk = storeTalk{shares: session.Shares, epoch: c.peer.epochs}
	if c.id == 0 {
		c.keeper = c.peer.keeper
	}
	c.peerRepairs, c.peerAccelerates = session.Repairs, session.Accelerates
	c.peerHandsBack = session.HandsBack
	if c.custody != nil {
		c.custody.Lose(c.now)
	}
	for id := c.id; id < session.Lanes; id += len(c.byLane) {
		if len(c.lanes) == len(c.spareLanes) {
			l := &lane{worker: c.worker, id: id}
			l.codec = laneCodec{carrier: c, lane: l, decoder: shim.NewDecoder(c.peer.mirror)}
			l.Lane = tunnel.NewLane(id, l, &l.codec)
			c.spareLanes = append(c.spareLanes, l)
		}
		c.lanes = c.spareLanes[:len(c.lanes)+1]
		l := c.lanes[len(c.lanes)-1]
		l.Reset(c.now, c.end.config.Probe.FirstNumber)
		if session.Repairs {
			l.reserveRepair()
		}
		l.codec.decoder.Reset()
		if session.Shares {
			l.codec.decoder.Share(c.peer.store, c.encoder)
		}
		l.Keys = session.Keys
		l.leader = session.Leader
		l.count = session.Lanes
		l.envelope.To = session.Peer
		l.usePort(c.peer.port)
		if ownPorts {
			l.usePort(c.peer.port + uint16(id))
		}
	}
	c.configureLanes()
}

func (l *lane) usePort(port uint16) {
	l.envelope.From = netip.AddrPortFrom(l.envelope.From.Addr(), port)
}

// configureLanes passes the worker's settings and path on to its lanes.
func (c *tunnelCarrier) configureLanes() {
	for _, l := range c.lanes {
		l.envelope.From = netip.AddrPortFrom(c.route.Local, l.envelope.From.Port())
		l.envelope.FromMAC, l.envelope.ToMAC = c.route.LocalMAC, c.route.NextHop
		l.envelope.DSCP = uint8(c.settings.DSCP)
		l.routed = c.route.Local.BitLen() == l.envelope.To.Addr().BitLen()
		local := c.route.Local.As16()
		l.localTail = [4]byte(local[12:])
		largest := min(c.route.MTU, 1500) + packet.EthernetSize - l.envelope.Size()
		l.Options = tunnel.Options{
			FlushDelay: c.settings.FlushDelay, KeepWhole: c.settings.MSSClamp,
			Largest: max(largest, protocol.MinDatagram), Wrapping: l.envelope.Size(),
		}
	}
	c.configureRepair()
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

// clampMSS makes a SYN ask for segments whose records are sure to fit one datagram.
func (l *lane) clampMSS(frame []byte) {
	const usualGrowth = 16 // flags, a definition and two placements
	var layout packet.Layout
	layout.Parse(frame)
	layout.ClampMSS(frame, l.LargestWhole()-usualGrowth)
}

// Buffer and Send let a datagram be sealed straight into the WAN port's memory.

func (l *lane) Buffer() []byte {
	l.frame = nil
	if l.routed {
		l.frame = l.worker.wan.Buffer()
	}
	if l.frame == nil {
		l.worker.counters.Rejects[NotSent]++
		return nil
	}
	return l.frame[l.envelope.Size():]
}

func (l *lane) Send(n int) {
	n += l.envelope.Size()
	l.envelope.Wrap(l.frame[:n])
	l.worker.transmit(n)
}
