//go:build linux

package nic

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// ListenOptions say which sockets a port gets for data.
type ListenOptions struct {
	DataSockets int
	// Trains lets the kernel join datagrams as they come. The peer must keep its lanes apart, as these sockets do.
	Trains bool
	// BySlot gives the datagrams of each of a hub's peers to one socket.
	BySlot bool
}

// Listen opens the handshake socket, and sockets for the data that the kernel gets on the same port. Port zero is any that is free.
func Listen(address netip.AddrPort, options ListenOptions) (_ *Handshakes, data []*Socket, err error) {
	dataSockets := options.DataSockets
	listen := func(shared bool) (*net.UDPConn, error) {
		name := fmt.Sprintf(":%d", address.Port())
		if address.Addr().IsValid() {
			name = address.String()
		}
		config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
			return raw.Control(func(fd uintptr) { prepare(int(fd), shared, options.Trains) })
		}}
		conn, err := config.ListenPacket(context.Background(), "udp", name)
		switch {
		case errors.Is(err, unix.EADDRINUSE):
			return nil, fmt.Errorf("UDP port %d is in use: stop what uses it, or choose another with --listen or ListenPort", address.Port())
		case err != nil:
			return nil, fmt.Errorf("%w: give --listen an address of this host and a free port", err)
		}
		return conn.(*net.UDPConn), nil
	}
	// Binding alone first shows whether the port is free: sharing would hide another refrain.
	handshakes, err := listen(false)
	if err != nil {
		return nil, nil, err
	}
	if dataSockets == 0 {
		return newHandshakes(handshakes), nil, nil
	}
	address = netip.AddrPortFrom(address.Addr(), handshakes.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	_ = handshakes.Close()
	if handshakes, err = listen(true); err != nil {
		return nil, nil, err
	}
	addSocket := func() error {
		conn, err := listen(true)
		if err != nil {
			return err
		}
		socket, err := newSocket(conn, options.Trains)
		if err == nil {
			data = append(data, socket)
		}
		return err
	}
	for len(data) < dataSockets && err == nil {
		err = addSocket()
	}
	if options.Trains {
		keepApart(data)
	}
	if err == nil {
		err = steer(data[0].fd, dataSockets, options.BySlot)
	}
	if err != nil {
		_ = handshakes.Close()
		for _, socket := range data {
			socket.Close()
		}
		return nil, nil, err
	}
	return newHandshakes(handshakes), data, nil
}

// prepare sets what it can: the options of the other IP version are refused.
func prepare(fd int, shared, trains bool) {
	if shared && trains { // for the handshakes' socket too, since a NIC's driver asks any one of them
		_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1)
	}
	if shared {
		const buffer = 4 << 20
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, buffer)
		// The tunnel finds the path's MTU itself, so the kernel must never fragment.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE)
	}
}

// keepApart gives each socket another hop limit. The peer's kernel then joins no two lanes' datagrams, which would put them out of order.
func keepApart(sockets []*Socket) {
	const usual = 64
	for i, s := range sockets {
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_TTL, usual+i)
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, usual+i)
	}
}

// steer has the kernel give handshakes to the port's first socket and each slot but the first, or else each lane, to one of the rest.
func steer(fd, sockets int, bySlot bool) error {
	const dataFlag, laneMask = 0x80, 0x3f
	var slotMask uint32
	if bySlot {
		slotMask = 1<<14 - 1
	}
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K, K: dataFlag, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K},
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_ALU | unix.BPF_AND | unix.BPF_K, K: slotMask},
		{Code: unix.BPF_JMP | unix.BPF_JGT | unix.BPF_K, Jt: 2},
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS},
		{Code: unix.BPF_ALU | unix.BPF_AND | unix.BPF_K, K: laneMask},
		{Code: unix.BPF_ALU | unix.BPF_MOD | unix.BPF_K, K: uint32(sockets)},
		{Code: unix.BPF_ALU | unix.BPF_ADD | unix.BPF_K, K: 1},
		{Code: unix.BPF_RET | unix.BPF_A},
	}
	return os.NewSyscallError("share the UDP port among the workers",
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}))
}
