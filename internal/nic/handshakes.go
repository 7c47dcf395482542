//go:build linux

package nic

import (
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// Handshakes is the socket for handshake messages. It tells which address each was sent
// to, so that the answer can leave from there. One goroutine may Receive, and any Send.
type Handshakes struct {
	*net.UDPConn
	message [2048]byte
	control [256]byte
}

func newHandshakes(conn *net.UDPConn) *Handshakes {
	// A socket for both IP versions tells of both under IPv6, and one for IPv4 refuses that.
	if ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true) != nil {
		_ = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	}
	return &Handshakes{UDPConn: conn}
}

// Receive waits for a message, which is valid until the next call.
func (h *Handshakes) Receive() (message []byte, from netip.AddrPort, to netip.Addr, err error) {
	n, controlSize, _, from, err := h.ReadMsgUDPAddrPort(h.message[:], h.control[:])
	if err != nil {
		return nil, from, to, err
	}
	n = datagramLength(h.control[:controlSize], n) // what the kernel has joined to it is sent again
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	if v6.Parse(h.control[:controlSize]) == nil && v6.Dst != nil {
		to, _ = netip.AddrFromSlice(v6.Dst)
	} else if v4.Parse(h.control[:controlSize]) == nil {
		to, _ = netip.AddrFromSlice(v4.Dst)
	}
	return h.message[:n], netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), to.Unmap(), nil
}

// Port returns the one that it listens on.
func (h *Handshakes) Port() uint16 { return h.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// SetMark is as for a Socket.
func (h *Handshakes) SetMark(mark uint32) {
	if raw, err := h.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { setMark(int(fd), mark) }) // it fails only once the socket is closed
	}
}

// Resolver returns one whose queries carry the mark, and so pass by a tunnel that has the default route.
func Resolver(mark uint32) *net.Resolver {
	if mark == 0 {
		return net.DefaultResolver
	}
	dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { setMark(int(fd), mark) })
	}}
	return &net.Resolver{PreferGo: true, Dial: dialer.DialContext}
}

// Send sends a message by the given route.
func (h *Handshakes) Send(message []byte, to netip.AddrPort, route *Route) error {
	_, _, err := h.WriteMsgUDPAddrPort(message, route.control(), to)
	return err
}
