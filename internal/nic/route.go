//go:build linux

package nic

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Hop is where a route leaves this host. It is comparable.
type Hop struct {
	Index   int        // of the interface
	Gateway netip.Addr // the destination itself, if that is on the link
}

// A Route is the kernel's way to an address.
type Route struct {
	Hop
	Source netip.Addr
	Link   netlink.Link
	// Avoided is the interface of the kernel's first choice, if that leads into the tunnel.
	Avoided string
	// Silent names the gateway of the kernel's first choice, if the peer has not answered by that.
	Silent string

	metric uint32
	forced bool // onto its interface, with the source left to the kernel
}

// A query asks how the tunnel's datagrams would leave. It has their ports, since rules may go by those.
type query struct {
	to      netip.AddrPort
	from    netip.AddrPort // with no address, the kernel chooses one
	through int            // an interface's index, or zero for any
	mark    uint32
}

// ask returns the kernel's answer without its Link. The netlink package cannot ask with ports.
func (q query) ask(flags uint32) (r Route, err error) {
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: uint8(q.to.Addr().BitLen()), Src_len: uint8(q.from.Addr().BitLen()), Flags: flags}}
	if q.to.Addr().Is6() {
		header.Family = unix.AF_INET6
	}
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.RTA_DST, q.to.Addr().AsSlice()))
	request.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{unix.IPPROTO_UDP}))
	request.AddData(nl.NewRtAttr(unix.RTA_SPORT, nl.BEUint16Attr(q.from.Port())))
	request.AddData(nl.NewRtAttr(unix.RTA_DPORT, nl.BEUint16Attr(q.to.Port())))
	if q.from.Addr().IsValid() {
		request.AddData(nl.NewRtAttr(unix.RTA_SRC, q.from.Addr().AsSlice()))
	}
	if q.mark != 0 {
		request.AddData(nl.NewRtAttr(unix.RTA_MARK, nl.Uint32Attr(q.mark)))
	}
	if q.through != 0 {
		request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(q.through))))
	}
	replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return r, err
	}
	if len(replies) == 0 || len(replies[0]) < unix.SizeofRtMsg {
		return r, errors.New("the kernel's answer is empty")
	}
	attributes, err := nl.ParseRouteAttr(replies[0][unix.SizeofRtMsg:])
	r.Gateway = q.to.Addr().WithZone("")
	for _, a := range attributes {
		switch {
		case len(a.Value) < 4:
		case a.Attr.Type == unix.RTA_OIF:
			r.Index = int(binary.NativeEndian.Uint32(a.Value))
		case a.Attr.Type == unix.RTA_PRIORITY:
			r.metric = binary.NativeEndian.Uint32(a.Value)
		case a.Attr.Type == unix.RTA_PREFSRC:
			r.Source, _ = netip.AddrFromSlice(a.Value)
		case a.Attr.Type == unix.RTA_GATEWAY:
			r.Gateway, _ = netip.AddrFromSlice(a.Value)
		case a.Attr.Type == unix.RTA_VIA: // a family, then an address
			r.Gateway, _ = netip.AddrFromSlice(a.Value[2:])
		}
	}
	return r, err
}

func (q query) route() (Route, error) {
	if zone := q.to.Addr().Zone(); zone != "" && q.through == 0 {
		if link, err := net.InterfaceByName(zone); err == nil {
			q.through = link.Index
		}
	}
	r, err := q.ask(0)
	if err != nil {
		return r, fmt.Errorf("there is no route to %v: add one with 'ip route add'", q.to.Addr())
	}
	if source := q.from.Addr(); source.IsValid() {
		r.Source = source
	} else {
		r.forced = true
	}
	if r.Link, err = netlink.LinkByIndex(r.Index); err != nil {
		return r, fmt.Errorf("find the interface that leads to %v: %w", q.to.Addr(), err)
	}
	return r, nil
}

// routeThrough returns the best route that leaves by one interface, if there is any.
func (q query) routeThrough(index int) (r Route, ok bool) {
	q.through = index
	// Asked plainly, IPv4 takes every address to be on the link.
	entry, err := q.ask(unix.RTM_F_FIB_MATCH)
	if err != nil {
		return r, false
	}
	r, err = q.route()
	r.metric = entry.metric
	return r, err == nil && r.Index == index
}

// Name returns the name of the route's interface.
func (r *Route) Name() string { return r.Link.Attrs().Name }

// Tag returns what a frame for a Socket can have for its source MAC address, to hold it to the route whatever the table says by then.
// No real one is a multicast address.
func (r *Route) Tag() (tag [6]byte) {
	tag[0] = tagMark
	if r.forced {
		tag[1] = 1
	}
	if r.Index != 0 && r.Link.Attrs().Flags&net.FlagLoopback == 0 {
		binary.NativeEndian.PutUint32(tag[2:], uint32(r.Index))
	}
	return tag
}

const tagMark = 0xff

// control returns the control message that does the same.
func (r *Route) control() []byte { return new(pinning).set(r.Tag(), r.Source) }

// NextHop returns the gateway's MAC address. The kernel sees none of our traffic, so
// it must be prodded to learn that address and to keep checking it.
func (r *Route) NextHop() (mac [6]byte, err error) {
	const known = netlink.NUD_PERMANENT | netlink.NUD_NOARP | netlink.NUD_REACHABLE | netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE
	gateway := net.IP(r.Gateway.AsSlice())
	family := nl.GetIPFamily(gateway)
	prod := func() {
		// A failure shows as an address that stays unknown.
		_ = netlink.NeighSet(&netlink.Neigh{LinkIndex: r.Index, Family: family, IP: gateway, Flags: netlink.NTF_USE})
	}
	for try := range 2 {
		neighbours, _ := netlink.NeighList(r.Index, family)
		for _, n := range neighbours {
			if n.IP.Equal(gateway) && n.State&known != 0 && len(n.HardwareAddr) == len(mac) {
				if n.State == netlink.NUD_STALE {
					prod()
				}
				return [6]byte(n.HardwareAddr), nil
			}
		}
		if try == 0 {
			prod()
			time.Sleep(2 * time.Millisecond)
		}
	}
	return mac, fmt.Errorf("the next hop %v does not answer on %s: check the link and the route", r.Gateway, r.Name())
}

// learnedOn reports whether a bridge has seen the station on the given port.
func learnedOn(port netlink.Link, station [6]byte) bool {
	entries, _ := netlink.NeighList(port.Attrs().Index, unix.AF_BRIDGE)
	for _, entry := range entries {
		if bytes.Equal(entry.HardwareAddr, station[:]) {
			return true
		}
	}
	return false
}
