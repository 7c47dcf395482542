package edge

import (
	"cmp"
	"net/netip"

	"refrain/internal/packet"
)

// A Path is how frames look that go one way along a connection.
type Path struct {
	link        [maxLinkHeader]byte
	linkSize    uint8
	class, hops uint8 // or zero
	from, to    netip.AddrPort
}

// PathOf returns the way that a segment goes.
func PathOf(s *Segment) Path {
	p := Path{linkSize: uint8(s.layout.Network), from: s.From, to: s.To}
	copy(p.link[:], s.frame[:p.linkSize])
	return p
}

// Follow makes p that of a segment, with its DSCP and its TTL. ECN's bits are left out, since no host would slow down for them.
func (p *Path) Follow(s *Segment) {
	*p = PathOf(s)
	ip := s.frame[s.layout.Network:]
	p.class, p.hops = ip[1]&^3, s.TTL
	if s.layout.Version == 6 {
		p.class = ip[0]<<4 | ip[1]>>4&^3
	}
}

// Reversed returns the path of an answer.
func (p Path) Reversed() Path {
	const macSize = 6
	r := Path{link: p.link, linkSize: p.linkSize, from: p.to, to: p.from}
	copy(r.link[:macSize], p.link[macSize:])
	copy(r.link[macSize:], p.link[:macSize])
	return r
}

// Headers returns the length of all before TCP's options.
func (p *Path) Headers() int {
	if p.from.Addr().Is4() {
		return int(p.linkSize) + packet.IPv4Size + packet.TCPSize
	}
	return int(p.linkSize) + packet.IPv6Size + packet.TCPSize
}

// LongestSegment returns the most for options and payload in frames of so many bytes, whatever VLAN tags they get.
func (p *Path) LongestSegment(maxFrame int) int {
	return maxFrame - (p.Headers() - int(p.linkSize) + maxLinkHeader)
}

// Start writes the headers of a segment, but for lengths and checksums. Options and payload are appended to it.
func (p *Path) Start(dst []byte, seq, ack uint32, flags uint8, window uint16) []byte {
	const usualHops, dontFragment = 64, 0x40
	hops := cmp.Or(p.hops, usualHops)
	dst = append(dst[:0], p.link[:p.linkSize]...)
	from, to := p.from.Addr().As16(), p.to.Addr().As16()
	if p.from.Addr().Is4() {
		dst = append(dst, 0x45, p.class, 0, 0, 0, 0, dontFragment, 0, hops, packet.TCP, 0, 0)
		dst = append(append(dst, from[12:]...), to[12:]...)
	} else {
		dst = append(dst, 0x60|p.class>>4, p.class<<4, 0, 0, 0, 0, packet.TCP, hops)
		dst = append(append(dst, from[:]...), to[:]...)
	}
	dst = be.AppendUint16(be.AppendUint16(dst, p.from.Port()), p.to.Port())
	dst = be.AppendUint32(be.AppendUint32(dst, seq), ack)
	dst = be.AppendUint16(append(dst, 0, flags), window)
	return append(dst, 0, 0, 0, 0)
}

// Finish completes a frame whose payload starts at the given offset.
func (p *Path) Finish(frame []byte, payload int) {
	p.FinishUnchecked(frame, payload)
	var layout packet.Layout
	layout.Parse(frame)
	layout.SetChecksums(frame)
}

// FinishUnchecked leaves out TCP's checksum, for a frame that only a tunnel carries.
func (p *Path) FinishUnchecked(frame []byte, payload int) {
	network, transport := int(p.linkSize), p.Headers()-packet.TCPSize
	frame[transport+12] = byte((payload - transport) / 4 << 4)
	if p.from.Addr().Is4() {
		be.PutUint16(frame[network+2:], uint16(len(frame)-network))
		be.PutUint16(frame[network+10:], ^packet.Sum(0, frame[network:transport]))
	} else {
		be.PutUint16(frame[network+4:], uint16(len(frame)-transport))
	}
}
