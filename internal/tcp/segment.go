package tcp

import (
	"net/netip"

	"refrain/internal/packet"
)

// TCP's flags.
const (
	FIN = 1 << iota
	SYN
	RST
	PSH
	ACK
	URG
	ECE
	CWR
)

const maxLinkHeader = packet.EthernetSize + 8

// A Header is the fields that change from segment to segment.
type Header struct {
	Seq, Ack       uint32
	Flags          uint8
	Window, Urgent uint16
}

// Has reports whether one of the flags is set.
func (h *Header) Has(flags uint8) bool { return h.Flags&flags != 0 }

func (h *Header) put(tcp []byte) {
	be.PutUint32(tcp[4:], h.Seq)
	be.PutUint32(tcp[8:], h.Ack)
	tcp[13] = h.Flags
	be.PutUint16(tcp[14:], h.Window)
	be.PutUint16(tcp[18:], h.Urgent)
}

// A Segment lies in a frame of Ethernet with up to two VLAN tags.
type Segment struct {
	Header
	From, To netip.AddrPort
	VLANs    uint32
	TTL      uint8
	Frame    []byte
	Payload  []byte
	// Odd says that a host may take it otherwise than it looks: it is a fragment, urgent, or has IP options.
	Odd bool

	layout packet.Layout
}

// Parse reports whether the frame holds a segment.
func (s *Segment) Parse(frame []byte) bool {
	s.layout.Parse(frame)
	return s.read(frame)
}

// Read is Parse for a frame that has been described.
func (s *Segment) Read(f *packet.Frame) bool {
	s.layout = f.Layout
	return s.read(f.Bytes)
}

func (s *Segment) read(frame []byte) bool {
	l := &s.layout
	if l.Protocol != packet.TCP || !l.HasPorts() || l.Network > maxLinkHeader {
		return false
	}
	if etherType := be.Uint16(frame[l.Network-2:]); etherType != packet.TypeIPv4 && etherType != packet.TypeIPv6 {
		return false // MPLS or PPPoE
	}
	s.Frame, s.VLANs = frame, vlansOf(frame[:l.Network])
	s.From, s.To = l.Endpoints(frame)
	tcp := frame[l.Transport:]
	s.Header = Header{be.Uint32(tcp[4:]), be.Uint32(tcp[8:]), tcp[13], be.Uint16(tcp[14:]), be.Uint16(tcp[18:])}
	s.Payload = frame[l.Payload:l.End]
	plain := packet.IPv4Size
	s.TTL = frame[l.Network+8]
	if l.Version == 6 {
		plain, s.TTL = packet.IPv6Size, frame[l.Network+7]
	}
	s.Odd = l.Fragment || l.Transport-l.Network != plain || s.Has(URG)
	return true
}

// vlansOf returns the identifiers in a frame's link header.
func vlansOf(link []byte) (vlans uint32) {
	for at := packet.EthernetSize; at+4 <= len(link); at += 4 {
		if id := be.Uint16(link[at:]) & 0xfff; id != 0 { // which is only a priority
			vlans = vlans<<16 | uint32(id)
		}
	}
	return vlans
}

// Sound reports whether the segment's checksum is right.
func (s *Segment) Sound() bool { return s.layout.ChecksumIsRight(s.Frame) }

// ClampMSS is that of packet.Layout.
func (s *Segment) ClampMSS(limit int) { s.layout.ClampMSS(s.Frame, limit) }

// Checksum returns that field as it is.
func (s *Segment) Checksum() uint16 { return be.Uint16(s.Frame[s.layout.Transport+16:]) }

// Bare reports whether the segment has neither bytes nor a FIN.
func (s *Segment) Bare() bool { return len(s.Payload) == 0 && !s.Has(FIN) }

// Fragment reports whether the rest of the segment is in other frames.
func (s *Segment) Fragment() bool { return s.layout.Fragment }

// End returns the number after the segment's payload.
func (s *Segment) End() uint32 { return s.Seq + uint32(len(s.Payload)) }

// Rewrite changes the header in the frame. It also makes up for changes to the options.
func (s *Segment) Rewrite(h Header) {
	h.put(s.Frame[s.layout.Transport:])
	s.layout.SetChecksums(s.Frame)
}

// congested reports whether a router has marked the segment in place of dropping it.
func (s *Segment) congested() bool {
	at, shift := ecnField(s.Frame[s.layout.Network:])
	return *at>>shift&ecnMask == ecnMask
}

// Before compares sequence numbers or timestamps, which wrap.
func Before(a, b uint32) bool { return int32(a-b) < 0 }

// Distance returns how far b is beyond a. It is negative if b is before a.
func Distance(a, b uint32) int { return int(int32(b - a)) }

// Later returns the later of two sequence numbers or timestamps.
func Later(a, b uint32) uint32 { return a + uint32(max(Distance(a, b), 0)) }

// A Key names a connection by its two ends, in an order that the table's owner chooses.
type Key struct {
	first, second [16]byte
	ports, vlans  uint32
	is4           bool // or an IPv6 segment could pass for an IPv4 connection's
}

// KeyOf returns the key for two ends.
func KeyOf(first, second netip.AddrPort, vlans uint32) Key {
	return Key{first.Addr().As16(), second.Addr().As16(), uint32(first.Port())<<16 | uint32(second.Port()), vlans, first.Addr().Is4()}
}

// Ends undoes KeyOf.
func (k Key) Ends() (first, second netip.AddrPort) {
	a, b := netip.AddrFrom16(k.first), netip.AddrFrom16(k.second)
	if k.is4 {
		a, b = a.Unmap(), b.Unmap()
	}
	return netip.AddrPortFrom(a, uint16(k.ports>>16)), netip.AddrPortFrom(b, uint16(k.ports))
}

// SourceKey returns the key in which the segment's source comes first.
func (s *Segment) SourceKey() Key { return KeyOf(s.From, s.To, s.VLANs) }

// DestinationKey returns the key in which its destination does.
func (s *Segment) DestinationKey() Key { return KeyOf(s.To, s.From, s.VLANs) }
