package tcp

import (
	"net/netip"

	"refrain/internal/packet"
)

// A TooBig is a router's word that a segment was too long for the path.
type TooBig struct {
	From, To netip.AddrPort // of the segment
	VLANs    uint32
	Seq      uint32
	MTU      int
}

// ParseTooBig reports whether the frame holds such an ICMP message.
func ParseTooBig(f *packet.Frame) (t TooBig, ok bool) {
	const unreachable, fragmentationNeeded, packetTooBig, icmpSize, quotedTCP = 3, 4, 2, 8, 8
	l, frame := &f.Layout, f.Bytes
	if l.Protocol != packet.ICMP && l.Protocol != packet.ICMPv6 || l.End-l.Transport < icmpSize+packet.IPv4Size+quotedTCP {
		return t, false
	}
	icmp := frame[l.Transport:l.End]
	quoted := icmp[icmpSize:]
	var addresses, tcp []byte
	switch {
	case l.Protocol == packet.ICMP && icmp[0] == unreachable && icmp[1] == fragmentationNeeded && quoted[9] == packet.TCP:
		addresses, tcp = quoted[12:packet.IPv4Size], quoted[packet.IPv4Size:]
	case l.Protocol == packet.ICMPv6 && icmp[0] == packetTooBig && len(quoted) >= packet.IPv6Size+quotedTCP && quoted[6] == packet.TCP:
		addresses, tcp = quoted[8:packet.IPv6Size], quoted[packet.IPv6Size:]
	default:
		return t, false
	}
	source, _ := netip.AddrFromSlice(addresses[:len(addresses)/2])
	destination, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	return TooBig{
		From: netip.AddrPortFrom(source, be.Uint16(tcp)), To: netip.AddrPortFrom(destination, be.Uint16(tcp[2:])),
		VLANs: vlansOf(frame[:l.Network]), Seq: be.Uint32(tcp[4:]), MTU: int(be.Uint16(icmp[6:])),
	}, true
}
