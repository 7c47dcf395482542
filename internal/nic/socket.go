//go:build linux

package nic

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"refrain/internal/packet"
)

const (
	socketReceives = 64
	socketSends    = 512
	headroom       = packet.EthernetSize + packet.IPv6Size + packet.UDPSize
)

// A Socket is a batched UDP socket that looks like a queue of Ethernet frames, so
// that the workers treat it as they do AF_XDP. The frames' MAC addresses mean nothing, but for a Route's Tag.
type Socket struct {
	fd     int
	v6     bool
	port   uint16
	dscp   int
	egress atomic.Pointer[[]byte] // a control message
	in     receiver
	out    messages
	trains trains

	behind       bool // the last Receive may have left datagrams
	queued, sent int
	layout       packet.Layout
	notSent      atomic.Uint64
}

type messages struct {
	headers []messageHeader
	vectors []unix.Iovec
	slots   []messageSlot
}

type messageHeader struct {
	unix.Msghdr
	length uint32
}

type messageSlot struct {
	address [unix.SizeofSockaddrInet6]byte
	pinning pinning
	frame   [headroom + longestDatagram]byte
}

// A pinning is the control message that gives a datagram its interface and its source.
type pinning struct {
	header unix.Cmsghdr
	info   [unix.SizeofInet6Pktinfo + 4]byte
}

func (p *pinning) set(tag [6]byte, source netip.Addr) []byte {
	*p = pinning{}
	size, address := unix.SizeofInet6Pktinfo, source.As16()
	if source.Is4() {
		size = unix.SizeofInet4Pktinfo
		p.header.Level, p.header.Type = unix.IPPROTO_IP, unix.IP_PKTINFO
		copy(p.info[copy(p.info[:], tag[2:]):], address[12:])
	} else {
		p.header.Level, p.header.Type = unix.IPPROTO_IPV6, unix.IPV6_PKTINFO
		if forced := tag[1] != 0; !forced { // given a source, IPv6 takes the interface as a mere hint
			copy(p.info[:], address[:])
		}
		copy(p.info[len(address):], tag[2:])
	}
	p.header.SetLen(unix.CmsgLen(size))
	return unsafe.Slice((*byte)(unsafe.Pointer(p)), unix.CmsgSpace(size))
}

func newMessages(n int) messages {
	m := messages{make([]messageHeader, n), make([]unix.Iovec, n), make([]messageSlot, n)}
	for i := range n {
		header, slot := &m.headers[i], &m.slots[i]
		header.Name = &slot.address[0]
		header.Namelen = unix.SizeofSockaddrInet6
		header.Iov = &m.vectors[i]
		header.SetIovlen(1)
		m.point(i, slot.frame[headroom:])
	}
	return m
}

func (m *messages) point(i int, at []byte) {
	m.vectors[i].Base = unsafe.SliceData(at)
	m.vectors[i].SetLen(len(at))
}

// newSocket takes a socket away from Go's poller, which would wake for every datagram.
func newSocket(conn *net.UDPConn, trains bool) (*Socket, error) {
	defer conn.Close()
	local := conn.LocalAddr().(*net.UDPAddr).AddrPort()
	s := &Socket{v6: !local.Addr().Is4(), port: local.Port(), out: newMessages(socketSends)}
	s.in.init(trains)
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var dupError error
	err = raw.Control(func(fd uintptr) { s.fd, dupError = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	return s, errors.Join(err, dupError)
}

func (s *Socket) transfer(call uintptr, headers []messageHeader) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(s.fd), uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// Fits reports whether n more frames can be sent.
func (s *Socket) Fits(n int) bool { return s.queued+n <= socketSends }

// Buffer returns the space for the next frame, or nil.
func (s *Socket) Buffer() []byte {
	if !s.Fits(1) {
		return nil
	}
	return s.out.slots[s.queued].frame[:]
}

// Follow makes later datagrams without a tag leave by the route. Any goroutine may call it.
func (s *Socket) Follow(route *Route) {
	control := route.control()
	s.egress.Store(&control)
}

// Send queues the datagram in the first n bytes of the last Buffer.
func (s *Socket) Send(n int) {
	slot := &s.out.slots[s.queued]
	frame := slot.frame[:n]
	s.layout.Parse(frame)
	s.out.point(s.queued, s.layout.Datagram(frame))
	from, to := s.layout.Endpoints(frame)
	clear(slot.address[:])
	binary.BigEndian.PutUint16(slot.address[2:], to.Port())
	address := to.Addr().As16()
	if s.v6 {
		binary.NativeEndian.PutUint16(slot.address[:], unix.AF_INET6)
		copy(slot.address[8:], address[:])
	} else {
		binary.NativeEndian.PutUint16(slot.address[:], unix.AF_INET)
		copy(slot.address[4:], address[12:])
	}
	var control []byte
	if tag := [6]byte(frame[6:]); tag[0] == tagMark {
		control = slot.pinning.set(tag, from.Addr())
	} else if followed := s.egress.Load(); followed != nil {
		control = *followed
	}
	header := &s.out.headers[s.queued]
	header.Control = unsafe.SliceData(control)
	header.SetControllen(len(control))
	if dscp := s.layout.DSCP(frame); dscp != s.dscp {
		s.dscp = dscp // of the two options, the one for the other IP version may be refused
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_TOS, dscp<<2)
		_ = unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, dscp<<2)
	}
	s.queued++
}

// Flush hands the kernel what has been sent, and reports whether some is left.
func (s *Socket) Flush() (unfinished bool) {
	for s.sent < s.queued {
		trains := s.trains.couple(&s.out, s.sent, s.queued)
		n, errno := s.transfer(unix.SYS_SENDMMSG, trains)
		for _, train := range trains[:n] {
			s.sent += int(train.Iovlen)
		}
		switch {
		case errno == 0:
		case errno == unix.EAGAIN || errno == unix.EINTR:
			return true
		case trains[0].Iovlen > 1:
			s.trains.refused()
		default:
			s.sent++
			s.notSent.Add(1)
		}
	}
	s.sent, s.queued = 0, 0
	return false
}

// File returns the descriptor, which is readable while datagrams are waiting.
func (s *Socket) File() int { return s.fd }

// Drops returns how many datagrams the kernel had no room for, and how many it refused to send.
func (s *Socket) Drops() (receive, send uint64) {
	return uint64(s.memoryInfo()[unix.SK_MEMINFO_DROPS]), s.notSent.Load()
}

// Backlog returns what share of the kernel's buffer is taken by datagrams that wait.
func (s *Socket) Backlog() float64 {
	if !s.behind {
		return 0
	}
	info := s.memoryInfo()
	return float64(info[unix.SK_MEMINFO_RMEM_ALLOC]) / float64(max(info[unix.SK_MEMINFO_RCVBUF], 1))
}

func (s *Socket) memoryInfo() (info [unix.SK_MEMINFO_VARS]uint32) {
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return info
}

// SetMark gives its datagrams a mark for policy rules, or none.
func (s *Socket) SetMark(mark uint32) { setMark(s.fd, mark) }

// setMark needs CAP_NET_ADMIN, as every tunnel does.
func setMark(fd int, mark uint32) {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(mark))
}

// Close closes the socket.
func (s *Socket) Close() { _ = unix.Close(s.fd) }
