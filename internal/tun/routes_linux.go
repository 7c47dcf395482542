package tun

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"refrain/internal/wgconf"
)

// state is what a Device has added to the kernel. It leaves alone what others have, such as a hook.
type state struct {
	addresses     []netip.Prefix
	routes        []route
	rules         []rule
	defaultTable  uint32 // that the rules lead to, or zero
	firewallError error
	missed        uint64
}

type route struct {
	to    netip.Prefix
	table uint32
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// reconcile removes what is no longer wanted, and adds the rest. It keeps had true even if it fails.
func reconcile[T comparable](had *[]T, wanted []T, add func(T) error, remove func(T)) error {
	stays := map[T]bool{}
	for _, item := range wanted {
		stays[item] = true
	}
	*had = slices.DeleteFunc(*had, func(item T) bool {
		if !stays[item] {
			remove(item)
		}
		return !stays[item]
	})
	there := map[T]bool{}
	for _, item := range *had {
		there[item] = true
	}
	for _, item := range wanted {
		if there[item] {
			continue
		}
		if err := add(item); err != nil {
			return err
		}
		*had, there[item] = append(*had, item), true
	}
	return nil
}

func (d *Device) addAddress(address netip.Prefix) error {
	return netlink.AddrReplace(d.link, &netlink.Addr{IPNet: ipNet(address), Broadcast: net.IPv4zero})
}

func (d *Device) setAddresses(f *wgconf.File) error {
	add := func(address netip.Prefix) error {
		if err := d.addAddress(address); err != nil {
			return f.Fault(f.Line("Address"), "cannot give %s the address %v: %w", d.Name, address, explain(err, address))
		}
		return nil
	}
	removed := false
	remove := func(address netip.Prefix) {
		_ = netlink.AddrDel(d.link, &netlink.Addr{IPNet: ipNet(address)}) // it may be gone already
		removed = true
	}
	// The new ones come first: with its last address, an interface loses its routes, those of hooks too.
	for _, wanted := range [][]netip.Prefix{slices.Concat(d.state.addresses, f.Addresses), f.Addresses} {
		if err := reconcile(&d.state.addresses, wanted, add, remove); err != nil {
			return err
		}
	}
	if removed {
		d.restore()
	}
	return nil
}

// restore adds again what the kernel may have removed of its own accord. It refuses what has stayed.
func (d *Device) restore() {
	for _, address := range d.state.addresses {
		_ = d.addAddress(address)
	}
	for _, r := range d.state.routes {
		_ = netlink.RouteAdd(d.kernelRoute(r))
	}
}

func explain(err error, prefix netip.Prefix) error {
	switch {
	case errors.Is(err, unix.EEXIST):
		return errors.New("another interface has that route: remove it there, or leave it out here")
	case prefix.Addr().Is6() && (errors.Is(err, unix.EACCES) || errors.Is(err, unix.EOPNOTSUPP)):
		return errors.New("this host has IPv6 switched off: switch it on, or leave IPv6 out of this file")
	}
	return err
}

func (d *Device) kernelRoute(r route) *netlink.Route {
	return &netlink.Route{LinkIndex: d.link.Attrs().Index, Dst: ipNet(r.to), Table: int(r.table), Scope: netlink.SCOPE_LINK}
}

func (d *Device) setRoutes(f *wgconf.File) error {
	add := func(r route) error {
		if err := netlink.RouteAdd(d.kernelRoute(r)); err != nil {
			return f.Fault(lineOf(f, r), "cannot route %v to %s: %w", r.to, d.Name, explain(err, r.to))
		}
		return nil
	}
	remove := func(r route) { _ = netlink.RouteDel(d.kernelRoute(r)) } // it may be gone already
	return reconcile(&d.state.routes, routesOf(f, d.Mark), add, remove)
}

func lineOf(f *wgconf.File, r route) int {
	for to, line := range f.AllowedIPs {
		if to == r.to {
			return line
		}
	}
	return 0
}

// routesOf leaves out what an address's own route covers. A default route gets a table to itself, whose number is the mark.
func routesOf(f *wgconf.File, mark uint32) (routes []route) {
	for to := range f.AllowedIPs {
		covers := func(address netip.Prefix) bool {
			return address.Bits() <= to.Bits() && address.Contains(to.Addr())
		}
		switch {
		case f.Table == wgconf.NoTable:
		case f.Table == wgconf.AutoTable && to.Bits() == 0:
			routes = append(routes, route{to, mark})
		case f.Table != wgconf.AutoTable && f.Table != unix.RT_TABLE_MAIN:
			routes = append(routes, route{to, uint32(f.Table)})
		case !slices.ContainsFunc(f.Addresses, covers):
			routes = append(routes, route{to, unix.RT_TABLE_MAIN})
		}
	}
	return routes
}

// Clash says so if another interface has a route that Up would add.
func Clash(f *wgconf.File) error {
	taken := map[string]int{}
	routes, _ := netlink.RouteList(nil, netlink.FAMILY_ALL) // what cannot be read shows at the start
	for _, r := range routes {
		if r.Dst != nil && (r.Priority == 0 || r.Priority == 1024) {
			taken[r.Dst.String()] = r.LinkIndex
		}
	}
	own, _ := net.InterfaceByName(f.Name()) // it exists only at a reload
	for _, r := range routesOf(f, 0) {
		index := taken[r.to.String()]
		if r.table != unix.RT_TABLE_MAIN || own != nil && index == own.Index {
			continue
		}
		if other, err := net.InterfaceByIndex(index); err == nil {
			return f.Fault(lineOf(f, r), "%s has the route to %v: remove it there, or leave it out here", other.Name, r.to)
		}
	}
	return nil
}
