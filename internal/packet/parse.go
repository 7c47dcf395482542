// Package packet reads and writes Ethernet, IP, TCP and UDP headers. Its
// functions accept any bytes, allocate nothing and keep no state.
package packet

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// Sizes of headers without options, and of the frames that Refrain carries.
const (
	EthernetSize = 14
	IPv4Size     = 20
	IPv6Size     = 40
	TCPSize      = 20
	UDPSize      = 8
	MaxFrame     = 9216
)

// IP protocol numbers.
const (
	ICMP   = 1
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58

	gre  = 47
	sctp = 132
)

// EtherTypes.
const (
	TypeIPv4 = 0x0800
	TypeIPv6 = 0x86dd
	TypeMPLS = 0x8847
	TypeVLAN = 0x8100

	typeQinQ          = 0x88a8
	typeOldQinQ       = 0x9100
	typeMPLSMulticast = 0x8848
	typePPPoE         = 0x8864
)

var be = binary.BigEndian

// Layout says where the parts of a frame begin. For a frame that is not IP, or
// whose IP header is broken, it is zero but for End: all of it is payload.
type Layout struct {
	Network   int // the IP header
	Transport int // what follows IP's options and extension headers
	Payload   int // what follows TCP or UDP, or else the same as Transport
	End       int // of the IP packet; padding or a trailer may follow
	Version   uint8
	Protocol  uint8
	Fragment  bool
}

// Parse sets l to the layout of frame.
func (l *Layout) Parse(frame []byte) {
	// Most frames are untagged IPv4 without options, and whole.
	const plain = EthernetSize + IPv4Size
	if len(frame) >= plain && be.Uint32(frame[12:])>>8 == TypeIPv4<<8|0x45 && be.Uint16(frame[20:])&0x3fff == 0 {
		if end := EthernetSize + int(be.Uint16(frame[16:])); plain <= end && end <= len(frame) {
			l.Network = EthernetSize
			l.Transport = plain
			l.End = end
			l.Version = 4
			l.Protocol = frame[23]
			l.Fragment = false
			l.Payload = plain + transportHeader(l.Protocol, frame[plain:end])
			return
		}
	}
	at, etherType := SkipLinkHeaders(frame)
	l.parseAt(frame, at, etherType)
}

func (l *Layout) parseAt(frame []byte, at int, etherType uint16) {
	*l = Layout{}
	var ok, first bool
	switch etherType {
	case TypeIPv4:
		ok, first = l.parseIPv4(frame, at)
	case TypeIPv6:
		ok, first = l.parseIPv6(frame, at)
	}
	if !ok {
		*l = Layout{End: len(frame)}
		return
	}
	l.Network, l.Payload = at, l.Transport
	if first {
		l.Payload += transportHeader(l.Protocol, frame[l.Transport:l.End])
	}
}

// transportHeader returns the length of a whole TCP or UDP header, or zero.
func transportHeader(protocol uint8, segment []byte) int {
	if protocol == UDP && len(segment) >= UDPSize {
		return UDPSize
	}
	if protocol == TCP && len(segment) >= TCPSize {
		if header := int(segment[12]>>4) * 4; header >= TCPSize && header <= len(segment) {
			return header
		}
	}
	return 0
}

// SkipLinkHeaders returns where the network layer begins and its EtherType, or zeros.
func SkipLinkHeaders(frame []byte) (at int, etherType uint16) {
	for at = EthernetSize; at+8 <= len(frame); at += 4 {
		switch etherType = be.Uint16(frame[at-2:]); etherType {
		case TypeVLAN, typeQinQ, typeOldQinQ:
		case TypeMPLS, typeMPLSMulticast:
			return skipLabels(frame, at)
		case typePPPoE:
			return at + 8, FromPPP(be.Uint16(frame[at+6:]))
		default:
			return at, etherType
		}
	}
	return 0, 0
}

func skipLabels(frame []byte, at int) (int, uint16) {
	for ; at+4 < len(frame); at += 4 {
		if bottom := frame[at+2]&1 != 0; bottom {
			return at + 4, FromVersion(frame[at+4])
		}
	}
	return 0, 0
}

// FromPPP returns the EtherType of a PPP protocol, or zero.
func FromPPP(protocol uint16) uint16 {
	switch protocol {
	case 0x0021:
		return TypeIPv4
	case 0x0057:
		return TypeIPv6
	case 0x0281:
		return TypeMPLS
	}
	return 0
}

// FromVersion returns the EtherType of an IP packet that starts with the given byte, or zero.
func FromVersion(first byte) uint16 {
	switch first >> 4 {
	case 4:
		return TypeIPv4
	case 6:
		return TypeIPv6
	}
	return 0
}

func (l *Layout) parseIPv4(frame []byte, at int) (ok, first bool) {
	ip := frame[at:]
	if len(ip) < IPv4Size || ip[0]>>4 != 4 {
		return false, false
	}
	header := int(ip[0]&15) * 4
	total := int(be.Uint16(ip[2:]))
	fragment := be.Uint16(ip[6:])
	l.Version = 4
	l.Protocol = ip[9]
	l.Fragment = fragment&0x3fff != 0
	l.Transport, l.End = at+header, at+min(total, len(ip))
	return header >= IPv4Size && l.Transport <= l.End, fragment&0x1fff == 0
}

func (l *Layout) parseIPv6(frame []byte, at int) (ok, first bool) {
	const hopByHop, routing, fragment, authentication, destination = 0, 43, 44, 51, 60
	ip := frame[at:]
	if len(ip) < IPv6Size || ip[0]>>4 != 6 {
		return false, false
	}
	l.Version, l.Protocol = 6, ip[6]
	l.Transport, l.End = at+IPv6Size, at+min(IPv6Size+int(be.Uint16(ip[4:])), len(ip))
	for first = true; first && l.Transport+8 <= l.End; {
		header, size := frame[l.Transport:], 8
		switch l.Protocol {
		case hopByHop, routing, destination:
			size += 8 * int(header[1])
		case authentication:
			size += 4 * int(header[1])
		case fragment:
			l.Fragment, first = true, be.Uint16(header[2:])>>3 == 0
		default:
			return true, true
		}
		l.Protocol, l.Transport = header[0], l.Transport+size
	}
	return l.Transport <= l.End, first
}

// HasPorts reports whether the frame holds a whole TCP or UDP header.
func (l *Layout) HasPorts() bool { return l.Payload > l.Transport }

// Ports returns the source and destination ports, or zeros.
func (l *Layout) Ports(frame []byte) (source, destination uint16) {
	if !l.HasPorts() {
		return 0, 0
	}
	return be.Uint16(frame[l.Transport:]), be.Uint16(frame[l.Transport+2:])
}

// addressPair returns the source address followed by the destination address.
func (l *Layout) addressPair(frame []byte) []byte {
	if l.Version == 4 {
		return frame[l.Network+12 : l.Network+IPv4Size]
	}
	return frame[l.Network+8 : l.Network+IPv6Size]
}

// Addresses returns the IP addresses, which are invalid if the frame is not IP.
func (l *Layout) Addresses(frame []byte) (source, destination netip.Addr) {
	if l.Version != 0 {
		pair := l.addressPair(frame)
		source, _ = netip.AddrFromSlice(pair[:len(pair)/2])
		destination, _ = netip.AddrFromSlice(pair[len(pair)/2:])
	}
	return source, destination
}

// FlowHash identifies the frame's flow by addresses, protocol and ports or, if it
// is not IP, by its stations.
func (l *Layout) FlowHash(frame []byte) uint64 {
	if l.Version == 0 {
		return l.hostsHash(frame)
	}
	rest := uint64(l.Protocol) << 32
	if l.HasPorts() {
		rest |= uint64(be.Uint32(frame[l.Transport:]))
	}
	if l.Version == 4 {
		return mix(mix(0, binary.LittleEndian.Uint64(frame[l.Network+12:])), rest)
	}
	return mix(l.hostsHash(frame), rest)
}

func (l *Layout) hostsHash(frame []byte) (hash uint64) {
	if l.Version == 0 {
		if len(frame) < EthernetSize {
			return 1
		}
		return mix(mix(0, be.Uint64(frame)), be.Uint64(frame[4:]))
	}
	for pair := l.addressPair(frame); len(pair) >= 8; pair = pair[8:] {
		hash = mix(hash, binary.LittleEndian.Uint64(pair))
	}
	return hash
}

func mix(hash, word uint64) uint64 {
	high, low := bits.Mul64(hash^word^0x2d358dccaa6c78a5, 0x9e3779b97f4a7c15)
	return high ^ low
}
