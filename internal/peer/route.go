package peer

import (
	"net/netip"
	"time"
)

// RouteEvery is how often the route is read.
const RouteEvery = 500 * time.Millisecond

// A Network is what a Peer needs of its host.
type Network interface {
	// SendHandshake sends from the given address, or from the tunnel's own if that is invalid.
	SendHandshake(from netip.Addr, to netip.AddrPort, message []byte)
	// AnswerFrom gives the address that the peer has called, or an invalid one to forget that. Waits says that it never calls first.
	AnswerFrom(called netip.Addr, peer netip.AddrPort, waits bool)
	FindRoute(RouteQuery) (Route, error)
	// Warnings says, in sentences, what is wrong with the way.
	Warnings() []string
}

// A RouteQuery asks for the way to a peer.
type RouteQuery struct {
	Peer          netip.AddrPort
	Ports         int    // on which the peer's datagrams will arrive
	Received      uint64 // frames that the WAN port has given the workers
	Calls, Silent bool   // this end calls the peer; that does not answer
	Looping       bool   // our datagrams come back on the LAN port, and none is answered
}

// A Route is that way, and which port takes it.
type Route struct {
	Interface         string
	Local             netip.Addr
	LocalMAC, NextHop [6]byte
	MTU               int
	BySocket          bool // there is no other way
	OffPort           bool // the WAN port cannot
	OnStandby         bool // the standby does; this is for the Peer to decide
}

// routing is the supervisor's knowledge of the route.
type routing struct {
	route     Route // in use: an error leaves it as it was
	err       error
	routedTo  netip.Addr
	routedAt  time.Duration
	changedAt time.Duration
	changes   uint64

	received      uint64
	looped, loops uint64 // own datagrams on the LAN port: by the last query, and by now
}

// ownPorts reports whether each lane leaves from a port of its own, for RSS and ECMP to spread.
func (p *Peer) ownPorts() bool {
	s := &p.session
	return s.terms.Leader && !p.config.Settings.SinglePort && int(s.port)+s.terms.Lanes <= 1<<16
}

func (p *Peer) followRoute(seen *survey) {
	r, address := &p.routing, p.session.address
	r.received, r.loops = seen.received, seen.loops
	next := r.route
	next.OnStandby = p.considerStandby(seen)
	p.useRoute(next)
	if !address.IsValid() || address.Addr() == r.routedTo && !p.isRouteDue() {
		return
	}
	changes, moved := r.changes, address.Addr() != r.routedTo
	_ = p.FindRoute() // the status has it
	if h := p.config.Hub; h != nil && r.changes != changes && !moved && r.routedAt > h.reroutedAt+RouteEvery {
		h.reroutedAt = p.now
	}
}

// isRouteDue spreads a hub's look-ups over time, until one of them shows that the others may have changed too.
func (p *Peer) isRouteDue() bool {
	r, h := &p.routing, p.config.Hub
	if h == nil {
		return p.now-r.routedAt >= RouteEvery || r.err != nil
	}
	every := h.routeEvery()
	phase := time.Duration(p.config.Slot) * time.Second / lookupsPerSecond
	return (p.now+phase)/every != (r.routedAt+phase)/every || r.routedAt < h.reroutedAt
}

// FindRoute reads the route now. The peer's address must be known.
func (p *Peer) FindRoute() error {
	r := &p.routing
	query := RouteQuery{Peer: p.session.address, Ports: 1, Received: r.received, Looping: r.loops > r.looped && p.health.silent()}
	query.Calls, query.Silent = p.session.configured.IsValid(), p.health.silent()
	if p.ownPorts() {
		query.Ports = p.session.terms.Lanes
	}
	next, err := p.config.Network.FindRoute(query)
	r.routedTo, r.routedAt = query.Peer.Addr(), p.now
	r.err = err
	r.looped = r.loops
	if err == nil {
		next.OnStandby = next.OffPort || r.route.OnStandby
		p.useRoute(next)
	}
	return err
}

func (p *Peer) useRoute(next Route) {
	r := &p.routing
	if next == r.route {
		return
	}
	moved := r.route.Local.IsValid()
	if moved {
		r.changes++
		p.forgetRate()
	}
	r.route, r.changedAt = next, p.now
	p.each(func(l *Link) {
		l.uplink.route, l.uplink.moved = next, moved
		l.uplink.test = portTest{}
		l.uplink.choose()
		l.configureLanes()
	})
}

// announceMove lets the peer learn at once where each lane now comes from.
func (l *Link) announceMove() {
	l.uplink.moved = false
	for _, lane := range l.lanes {
		lane.Flush()
		lane.Probe()
	}
}
