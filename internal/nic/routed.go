//go:build linux

package nic

import (
	"errors"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"
)

// socketSpeed is the fastest link, in Mbit/s, that one worker fills through a socket.
const socketSpeed = 2500

// ChooseWAN returns the interface on which a routed tunnel uses AF_XDP, or nil for sockets. Unless the mode says
// otherwise, that takes a fast NIC with zero-copy: where frames are copied, a socket's offloads do better.
// Without a name it is that of the route to the peer, which may be unknown.
func ChooseWAN(name, mode string, peer netip.Addr) *Interface {
	if name == "" {
		name = interfaceTowards(peer)
	}
	wan, err := Find("wan", name)
	if err != nil || mode == "socket" {
		return nil
	}
	features, _ := wan.xdpFeatures()
	speed, _ := strconv.Atoi(readLine("/sys/class/net/" + name + "/speed"))
	gains := features&xdpZeroCopy != 0 && !wan.Virtual() && speed > socketSpeed
	if mode == "xdp" || gains && Privileged() == nil && wan.FreeOfXDP() == nil {
		return wan
	}
	return nil
}

func interfaceTowards(peer netip.Addr) string {
	if !peer.IsValid() {
		peer = netip.AddrFrom4([4]byte{192, 0, 2, 1}) // which only a default route covers
	}
	route, err := query{to: netip.AddrPortFrom(peer, 1)}.route()
	if err != nil {
		return ""
	}
	return route.Name()
}

// Routed checks what a routed tunnel needs of the machine. Running is the error for an interface that exists.
func (c *Checklist) Routed(running error, listen netip.AddrPort) {
	c.routed, c.wanSocket = true, true
	c.note("privileges", !capable(unix.CAP_NET_ADMIN), Fatal, "sudo refrain run", "an interface needs CAP_NET_ADMIN")
	c.note("tun", unix.Access("/dev/net/tun", unix.F_OK) != nil, Fatal, "modprobe tun", "an interface needs /dev/net/tun")
	if running != nil {
		c.note("interface", true, Doubtful, "", "%v", running)
		return
	}
	if conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(listen)); err == nil {
		_ = conn.Close()
	} else if errors.Is(err, unix.EADDRINUSE) {
		c.note("port", true, Fatal, "", "UDP port %d is in use: stop what uses it, or choose another ListenPort", listen.Port())
	}
}
