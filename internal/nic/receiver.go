//go:build linux

package nic

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"refrain/internal/packet"
)

const (
	longestDatagram = 1500
	// A train is datagrams that the kernel has joined.
	trainReceives, trainSize = 16, 1 << 16
)

// A receiver takes messages from the kernel, each a datagram or a train of them, and makes frames of those.
type receiver struct {
	headers   []messageHeader
	vectors   []unix.Iovec
	addresses [][unix.SizeofSockaddrInet6]byte
	controls  [][controlRoom / 8]uint64
	buffers   []byte
	size      int // of each

	count, next int // messages

	rest     []byte // of the message in hand
	length   int    // of its datagrams
	envelope packet.Envelope
	frames   [socketReceives][headroom + longestDatagram]byte
}

func (r *receiver) init(trains bool) {
	n := socketReceives
	r.size = longestDatagram
	if trains {
		n, r.size = trainReceives, trainSize
	}
	r.headers, r.vectors = make([]messageHeader, n), make([]unix.Iovec, n)
	r.addresses, r.controls = make([][unix.SizeofSockaddrInet6]byte, n), make([][controlRoom / 8]uint64, n)
	r.buffers = make([]byte, n*r.size)
	for i := range r.headers {
		r.vectors[i].Base = &r.buffers[i*r.size]
		r.vectors[i].SetLen(r.size)
		header := &r.headers[i]
		header.Name, header.Namelen = &r.addresses[i][0], unix.SizeofSockaddrInet6
		header.Control = (*byte)(unsafe.Pointer(&r.controls[i]))
		header.SetControllen(controlRoom)
		header.Iov = &r.vectors[i]
		header.SetIovlen(1)
	}
}

// Receive fills frames with the datagrams that are waiting.
func (s *Socket) Receive(frames [][]byte) (n int) {
	r := &s.in
	if !s.Midway() {
		r.count, _ = s.transfer(unix.SYS_RECVMMSG, r.headers)
		r.next, s.behind = 0, r.count == len(r.headers)
	}
	for ; n < min(len(frames), socketReceives) && s.Midway(); n++ {
		if len(r.rest) == 0 {
			r.takeMessage(s.v6, s.port)
		}
		datagram := r.rest[:min(r.length, len(r.rest))]
		r.rest = r.rest[len(datagram):]
		size := copy(r.frames[n][headroom:], datagram)
		frames[n] = r.frames[n][headroom-r.envelope.Size() : headroom+size]
		r.envelope.Wrap(frames[n])
	}
	return n
}

// Midway reports whether datagrams are left of those that the kernel has given.
func (s *Socket) Midway() bool { return len(s.in.rest) > 0 || s.in.next < s.in.count }

func (r *receiver) takeMessage(v6 bool, port uint16) {
	header, address := &r.headers[r.next], &r.addresses[r.next]
	r.rest = r.buffers[r.next*r.size:][:header.length]
	r.length = datagramLength(unsafe.Slice(header.Control, header.Controllen), len(r.rest))
	header.SetControllen(controlRoom)
	r.next++
	from, to := netip.AddrFrom4([4]byte(address[4:])), netip.IPv4Unspecified()
	if v6 {
		from = netip.AddrFrom16([16]byte(address[8:])).Unmap()
	}
	if from.Is6() {
		to = netip.IPv6Unspecified()
	}
	r.envelope = packet.Envelope{From: netip.AddrPortFrom(from, binary.BigEndian.Uint16(address[2:])), To: netip.AddrPortFrom(to, port), Unsummed: true}
}

// datagramLength returns that of each in a message, which is a train if its control messages say so.
func datagramLength(control []byte, whole int) int {
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		if header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO && len(data) >= 4 {
			return min(max(int(binary.NativeEndian.Uint32(data)), 1), whole)
		}
		control = rest
	}
	return whole
}
