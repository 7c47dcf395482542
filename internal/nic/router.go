//go:build linux

package nic

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Router chooses the way to the peer: the kernel's, unless that leads into the tunnel
// itself, over a dead link or through a dead gateway. It belongs to one goroutine.
type Router struct {
	LAN     *Interface     // may be nil
	WAN     string         // may be empty
	Mark    uint32         // of the datagrams
	WANOnly bool           // no other interface will do
	Listen  netip.AddrPort // an address here is the source of all datagrams

	call      call
	zone      string // of a link-local peer, which the frames from it do not tell
	looped    Hop
	loopedAt  time.Time
	suspicion suspicion
}

// A call is the address at which the peer has reached this host, and how the routes stood then.
type call struct {
	address, kernelsSource netip.Addr
	hop                    Hop
}

// Called makes Find answer from the address that the peer has called, or from the kernel's
// choice if that is invalid. Unless always is set, one that is the kernel's choice anyway is not kept.
func (r *Router) Called(peer netip.AddrPort, address netip.Addr, always bool) {
	r.call = call{}
	if !address.IsValid() {
		return
	}
	kernels, _ := r.From(peer, netip.Addr{}) // rules by source may give a route where this has none
	answer, err := r.From(peer, address)
	if err == nil && (always || address != kernels.Source) {
		r.call = call{address, kernels.Source, answer.Hop}
	}
}

// Looped says that datagrams sent by the hop have come back on the LAN port.
func (r *Router) Looped(hop Hop) { r.looped, r.loopedAt = hop, time.Now() }

// retryLoopAfter is when a hop that has looped is tried again, if there is no other.
const retryLoopAfter = 30 * time.Second

// Find returns the route for the tunnel. It leaves from the address that was called,
// except while the host has moved to another uplink, where that address would not pass.
func (r *Router) Find(peer netip.AddrPort) (Route, error) {
	kernels, err := r.From(peer, netip.Addr{})
	if !r.call.address.IsValid() || err == nil && kernels.Source == r.call.address {
		return kernels, err
	}
	answer, failed := r.From(peer, r.call.address)
	if failed == nil && (answer.Hop == r.call.hop || kernels.Source == r.call.kernelsSource) {
		return answer, nil
	}
	return kernels, err
}

// From returns the route from a source address, or from the kernel's choice if that is invalid.
func (r *Router) From(peer netip.AddrPort, source netip.Addr) (Route, error) {
	if address := peer.Addr(); address.Is6() && address.IsLinkLocalUnicast() {
		r.zone = cmp.Or(address.Zone(), r.zone, r.WAN)
		peer = netip.AddrPortFrom(address.WithZone(r.zone), peer.Port())
	}
	q := query{to: peer, from: r.Listen, mark: r.Mark}
	if !q.from.Addr().IsValid() {
		q.from = netip.AddrPortFrom(source, r.Listen.Port())
	}
	first, err := q.route()
	if err != nil {
		return Route{}, err
	}
	onWAN := first.Name() == r.WAN
	intoTunnel := r.entersTunnel(&first)
	looped := first.Hop == r.looped && !onWAN
	silent := r.suspicion.avoids(first.Hop)
	if !intoTunnel && !looped && !silent && running(first.Link) && (onWAN || !r.WANOnly) {
		return first, nil
	}
	other, found := r.detour(q, first.Index)
	switch {
	case found && (intoTunnel || looped):
		other.Avoided = first.Name()
		return other, nil
	case found && silent && running(first.Link):
		other.Silent = fmt.Sprint(first.Gateway, " on ", first.Name())
		return other, nil
	case found:
		return other, nil
	case looped && time.Since(r.loopedAt) > retryLoopAfter:
		r.looped = Hop{}
	case (intoTunnel || looped) && r.WAN == "":
		return Route{}, fmt.Errorf("the only route to %v leads through the tunnel itself, by %s: add one with 'ip route add %[1]v via GATEWAY'", peer.Addr(), first.Name())
	case (intoTunnel || looped) && q.from.Addr().Is6():
		return Route{}, fmt.Errorf("the route to %v leads through the tunnel itself, by %s, and IPv6 from a set address can take no other: add one with 'ip route add %[1]v via GATEWAY dev %[3]s'", peer.Addr(), first.Name(), r.WAN)
	case intoTunnel || looped:
		return Route{}, fmt.Errorf("the route to %v leads through the tunnel itself, by %s, and %s has none: add one with 'ip route add %[1]v via GATEWAY dev %[3]s'", peer.Addr(), first.Name(), r.WAN)
	case r.WANOnly && !onWAN:
		return Route{}, fmt.Errorf("the route to %v leaves through %s, not %s: give --wan that interface, or use --wan-mode auto", peer.Addr(), first.Name(), r.WAN)
	}
	return first, nil
}

func running(link netlink.Link) bool { return link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0 }

// detour returns a route that avoids one interface: through the WAN port, or else the one of least metric.
func (r *Router) detour(q query, avoid int) (best Route, found bool) {
	through := func(link netlink.Link) (Route, bool) {
		if link.Attrs().Index == avoid || !running(link) {
			return Route{}, false
		}
		route, ok := q.routeThrough(link.Attrs().Index)
		return route, ok && !r.entersTunnel(&route)
	}
	if wan, err := netlink.LinkByName(r.WAN); err == nil {
		best, found = through(wan)
	}
	if found || r.WANOnly {
		return best, found
	}
	links, _ := netlink.LinkList()
	for _, link := range links {
		if route, ok := through(link); ok && (!found || route.metric < best.metric) {
			best, found = route, true
		}
	}
	return best, found
}

// entersTunnel reports whether the route's frames would arrive on the LAN port, as far as this host's interfaces show.
func (r *Router) entersTunnel(route *Route) bool {
	const maxNesting = 8 // the kernel's limit
	if r.LAN == nil {
		return false
	}
	entrance := r.LAN.vethPeer()
	link := route.Link
	for range maxNesting {
		switch index := link.Attrs().Index; {
		case index == r.LAN.Index:
			return true
		case entrance == nil:
		case index == entrance.Attrs().Index:
			return true
		case index == entrance.Attrs().MasterIndex:
			// The bridge may lead to the WAN as well. A gateway at the far site is silent while the tunnel is down.
			gateway, err := route.NextHop()
			if err != nil {
				return route.Name() != r.WAN
			}
			return learnedOn(entrance, gateway)
		}
		lower := lowerIndex(link)
		if lower == 0 {
			return false
		}
		var err error
		if link, err = netlink.LinkByIndex(lower); err != nil {
			return false
		}
	}
	return false
}
