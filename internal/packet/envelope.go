package packet

import "net/netip"

// An Envelope is the Ethernet, IP and UDP headers around a datagram.
type Envelope struct {
	FromMAC, ToMAC [6]byte
	From, To       netip.AddrPort
	DSCP           uint8
	Unsummed       bool // a socket sees to the checksum
}

const hopLimit = 64

// Size returns the length of the headers.
func (e *Envelope) Size() int {
	if e.To.Addr().Is4() {
		return EthernetSize + IPv4Size + UDPSize
	}
	return EthernetSize + IPv6Size + UDPSize
}

// Wrap writes the headers at the start of frame, whose rest is the datagram.
// IPv4 datagrams carry no UDP checksum, since they are authenticated.
func (e *Envelope) Wrap(frame []byte) {
	*(*[6]byte)(frame), *(*[6]byte)(frame[6:]) = e.ToMAC, e.FromMAC
	ip, udp := frame[EthernetSize:], frame[e.Size()-UDPSize:]
	be.PutUint64(udp, uint64(e.From.Port())<<48|uint64(e.To.Port())<<32|uint64(len(udp))<<16)
	if e.To.Addr().Is4() {
		const dontFragment = 0x4000
		be.PutUint16(frame[12:], TypeIPv4)
		from, to := e.From.Addr().As4(), e.To.Addr().As4()
		start := 0x4500<<16 | uint64(e.DSCP)<<18 | uint64(len(ip))
		sum := start + dontFragment + hopLimit<<8 + UDP + uint64(be.Uint32(from[:])) + uint64(be.Uint32(to[:]))
		be.PutUint64(ip, start<<32|dontFragment)
		be.PutUint32(ip[8:], hopLimit<<24|UDP<<16|uint32(^Fold(sum)))
		*(*[4]byte)(ip[12:]), *(*[4]byte)(ip[16:]) = from, to
		return
	}
	be.PutUint16(frame[12:], TypeIPv6)
	be.PutUint64(ip, 6<<60|uint64(e.DSCP)<<54|uint64(len(udp))<<16|UDP<<8|hopLimit)
	*(*[16]byte)(ip[8:]), *(*[16]byte)(ip[24:]) = e.From.Addr().As16(), e.To.Addr().As16()
	if e.Unsummed {
		return
	}
	l := Layout{Network: EthernetSize, Transport: e.Size() - UDPSize, Payload: e.Size(), End: len(frame), Version: 6, Protocol: UDP}
	l.SetChecksums(frame)
}

// Datagram returns the payload of an unfragmented UDP frame, or nil.
func (l *Layout) Datagram(frame []byte) []byte {
	if l.Protocol != UDP || l.Fragment || !l.HasPorts() {
		return nil
	}
	return frame[l.Payload:l.End]
}

// Endpoints returns the frame's addresses with their ports.
func (l *Layout) Endpoints(frame []byte) (from, to netip.AddrPort) {
	source, destination := l.Addresses(frame)
	sourcePort, destinationPort := l.Ports(frame)
	return netip.AddrPortFrom(source, sourcePort), netip.AddrPortFrom(destination, destinationPort)
}

// DSCP returns the DSCP of an IP frame.
func (l *Layout) DSCP(frame []byte) int {
	if l.Version == 6 {
		return int(be.Uint16(frame[l.Network:]) >> 6 & 63)
	}
	return int(frame[l.Network+1] >> 2)
}
