//go:build linux

package nic

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
)

// A Route is the kernel's way to an address.
type Route struct {
	Source        netip.Addr
	MAC, NextHop  [6]byte
	MTU           int
	InterfaceName string

	index   int
	gateway net.IP
}

// FindRoute asks the kernel how it would reach peer, from source if that is valid.
func FindRoute(peer, source netip.Addr) (Route, error) {
	routes, err := netlink.RouteGetWithOptions(peer.AsSlice(), &netlink.RouteGetOptions{SrcAddr: source.AsSlice(), Oif: peer.Zone()})
	if err != nil || len(routes) == 0 {
		return Route{}, fmt.Errorf("there is no route to %v: add one with 'ip route add'", peer)
	}
	found := routes[0]
	link, err := netlink.LinkByIndex(found.LinkIndex)
	if err != nil {
		return Route{}, fmt.Errorf("find the interface that leads to %v: %w", peer, err)
	}
	r := Route{Source: source, MTU: link.Attrs().MTU, InterfaceName: link.Attrs().Name, index: found.LinkIndex, gateway: found.Gw}
	if !source.IsValid() {
		source, _ = netip.AddrFromSlice(found.Src)
		r.Source = source.Unmap()
	}
	if via, ok := found.Via.(*netlink.Via); ok {
		r.gateway = via.Addr
	}
	if r.gateway == nil {
		r.gateway = peer.AsSlice()
	}
	copy(r.MAC[:], link.Attrs().HardwareAddr)
	return r, nil
}

// FindNextHop fills in the next hop's MAC address. The kernel sees none of our
// traffic, so it must be prodded to learn that address and to keep checking it.
func (r *Route) FindNextHop() error {
	family := netlink.FAMILY_V6
	if r.gateway.To4() != nil {
		family = netlink.FAMILY_V4
	}
	const known = netlink.NUD_PERMANENT | netlink.NUD_NOARP | netlink.NUD_REACHABLE | netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE
	prod := func() {
		// A failure shows as an address that stays unknown.
		_ = netlink.NeighSet(&netlink.Neigh{LinkIndex: r.index, Family: family, IP: r.gateway, Flags: netlink.NTF_USE})
	}
	for try := range 2 {
		neighbours, _ := netlink.NeighList(r.index, family)
		for _, n := range neighbours {
			if n.IP.Equal(r.gateway) && n.State&known != 0 && len(n.HardwareAddr) == len(r.NextHop) {
				if r.NextHop = [6]byte(n.HardwareAddr); n.State == netlink.NUD_STALE {
					prod()
				}
				return nil
			}
		}
		if try == 0 {
			prod()
			time.Sleep(2 * time.Millisecond)
		}
	}
	return fmt.Errorf("the next hop %v does not answer on %s: check the link and the route", r.gateway, r.InterfaceName)
}
