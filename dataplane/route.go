package dataplane

import (
	"net/netip"
	"time"
)

const routeEvery = 500 * time.Millisecond

// A network is what a peer needs of its host. It is called under End.control.
type network interface {
	// sendHandshake sends from the given address, or from the tunnel's own if that is invalid.
	sendHandshake(from netip.Addr, to netip.AddrPort, message []byte)
	// answerFrom gives the address that the peer has called, or an invalid one to forget that.
	answerFrom(called netip.Addr, peer netip.AddrPort)
	findRoute(routeQuery) (route, error)
}

type routeQuery struct {
	peer     netip.AddrPort
	ports    int    // on which the peer's datagrams will arrive
	received uint64 // frames that the WAN port has given the workers
	looping  bool   // our datagrams come back on the LAN port, and none is answered
}

// A route is a Path, and which port takes it.
type route struct {
	Path
	offPort   bool // the WAN port cannot
	onStandby bool // the standby does
}

// configNetwork is the network that a Config's functions describe.
type configNetwork struct{ *Config }

func (c configNetwork) sendHandshake(_ netip.Addr, to netip.AddrPort, message []byte) {
	c.SendHandshake(to, message)
}

func (configNetwork) answerFrom(netip.Addr, netip.AddrPort) {}

func (c configNetwork) findRoute(q routeQuery) (route, error) {
	path, err := c.Route(q.peer.Addr(), q.ports)
	return route{Path: path}, err
}

// routing is the part of the supervisor that follows the route.
type routing struct {
	route       route // in use: an error leaves it as it was
	routeError  error
	routedTo    netip.Addr
	routedAt    time.Duration
	changedAt   time.Duration
	pathChanges uint64

	received      uint64
	looped, loops uint64 // own datagrams on the LAN port: by the last query, and by now
}

// ownPorts reports whether each lane leaves from a port of its own, for RSS and ECMP to spread.
func (p *peer) ownPorts() bool {
	return p.session.Leader && !p.config.Settings.SinglePort && int(p.port)+p.session.Lanes <= 1<<16
}

func (p *peer) followRoute(seen *survey) {
	p.received, p.loops = seen.received, seen.loops
	next := p.route
	next.onStandby = p.considerStandby(seen)
	p.useRoute(next)
	if p.address.IsValid() && (p.address.Addr() != p.routedTo || p.now-p.routedAt >= routeEvery || p.routeError != nil) {
		p.findRoute()
	}
}

func (p *peer) findRoute() {
	query := routeQuery{peer: p.address, ports: 1, received: p.received, looping: p.loops > p.looped && p.firstLaneSince == never}
	if p.ownPorts() {
		query.ports = p.session.Lanes
	}
	next, err := p.network.findRoute(query)
	p.routedTo, p.routedAt = p.address.Addr(), p.now
	p.routeError = err
	p.looped = p.loops
	if err == nil {
		next.onStandby = next.offPort || p.route.onStandby
		p.useRoute(next)
	}
}

func (p *peer) useRoute(next route) {
	if next == p.route {
		return
	}
	moved := p.route.Local.IsValid()
	if moved {
		p.pathChanges++
		p.finder.forget()
	}
	p.route, p.changedAt = next, p.now
	p.each(func(c *tunnelCarrier) {
		c.route, c.moved = next, moved
		c.onStandby = next.onStandby
		c.portTest = portTest{}
		c.chooseWAN()
		c.configureLanes()
	})
}

// announceMove lets the peer learn at once where each lane now comes from.
func (c *tunnelCarrier) announceMove() {
	c.moved = false
	for _, l := range c.lanes {
		l.Flush()
		l.Probe()
	}
}
