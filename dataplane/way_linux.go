package dataplane

import (
	"net/netip"

	"refrain/internal/nic"
	"refrain/internal/peer"
)

// A way is one peer's use of the uplink. It is used under End.control.
type way struct {
	uplink   *uplink
	router   nic.Router
	route    nic.Route // in use
	leadsTo  netip.Addr
	warnings warnings
}

func (u *uplink) newWay() peer.Network { return &way{uplink: u, router: u.router} }

// routes follows what a reload may have changed.
func (w *way) routes() *nic.Router {
	w.router.Mark, w.router.Listen = w.uplink.router.Mark, w.uplink.router.Listen
	return &w.router
}

func (w *way) Warnings() []string { return w.warnings.list() }

func (w *way) SendHandshake(from netip.Addr, to netip.AddrPort, message []byte) {
	route, err := w.handshakeRoute(from, to)
	w.warnings.set("answer", err != nil && from.IsValid(), "The peer has called, but cannot be answered: %v.", err)
	if err == nil {
		_ = w.uplink.handshakes.Send(message, to, &route) // it is sent again
	}
}

func (w *way) handshakeRoute(from netip.Addr, to netip.AddrPort) (nic.Route, error) {
	switch flooded := w.uplink.isFlooded(); {
	case flooded && from.IsValid():
		return nic.Route{Source: from}, nil
	case flooded && to.Addr() == w.leadsTo:
		return w.route, nil
	case from.IsValid():
		if route, err := w.routes().From(to, from); err == nil {
			return route, nil
		}
	}
	return w.routes().Find(to)
}

func (w *way) AnswerFrom(called netip.Addr, by netip.AddrPort, waits bool) {
	w.routes().Called(by, called, waits)
}

func (w *way) FindRoute(q peer.RouteQuery) (peer.Route, error) {
	u := w.uplink
	if q.Looping {
		w.router.Looped(w.route.Hop)
	}
	found, err := w.routes().Find(q.Peer)
	if err != nil {
		return peer.Route{}, err
	}
	if q.Calls {
		w.router.Follow(found, !q.Silent)
	}
	w.warnings.set("gateway", found.Silent != "" && !q.Silent, "The peer did not answer through the gateway %s, so the tunnel has moved to %s. It goes back when that gateway works.", found.Silent, found.Name())
	r := peer.Route{Interface: found.Name(), Local: found.Source, MTU: found.Link.Attrs().MTU, BySocket: u.mayMove()}
	if r.BySocket {
		r.LocalMAC = found.Tag()
	} else if err := u.useRoute(&r, &found, q); err != nil {
		return peer.Route{}, err
	}
	w.route, w.leadsTo = found, q.Peer.Addr()
	w.warnings.set("loop", found.Avoided != "", "The route to %v by %s leads through the tunnel itself, so it is refused and the tunnel keeps to %s: add a route to the peer through %[3]s.",
		q.Peer.Addr(), found.Avoided, found.Name())
	return r, nil
}

// useRoute is for a port, which serves one peer.
func (u *uplink) useRoute(r *peer.Route, found *nic.Route, q peer.RouteQuery) (err error) {
	var obstacle string
	if u.hasStandby {
		u.checkReceiving(q.Received)
		obstacle = u.obstacle(found)
	}
	r.OffPort = obstacle != ""
	if u.port != nil && !r.OffPort {
		if err := u.takePorts(portRange{found.Source, q.Ports}); err != nil {
			return err
		}
		copy(r.LocalMAC[:], found.Link.Attrs().HardwareAddr)
		if r.NextHop, err = found.NextHop(); err != nil {
			return err
		}
	}
	for _, socket := range u.sockets {
		socket.Follow(found)
	}
	u.warnings.set("standby", r.OffPort, "A UDP socket, which is slower than AF_XDP, carries the tunnel, because %s.", obstacle)
	return nil
}
