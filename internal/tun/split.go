package tun

import "refrain/internal/packet"

// A splitter makes frames of what the kernel has given, as a NIC would.
type splitter struct {
	frame   []byte // the packet, behind an Ethernet header
	layout  packet.Layout
	size    int // of a segment's payload, or zero for a packet that stays whole
	segment int // the next
	left    int // frames
}

// start takes a packet that lies behind its offload header, at the place of an Ethernet frame's payload. It reports false if that makes no sense.
func (s *splitter) start(frame []byte, maxFrame int) bool {
	*s = splitter{frame: frame}
	if len(frame) < packet.EthernetSize+packet.IPv4Size {
		return false
	}
	var o offload
	o.read(frame[packet.EthernetSize-offloadSize:])
	clear(frame[:packet.EthernetSize])
	be.PutUint16(frame[packet.EthernetSize-2:], packet.FromVersion(frame[packet.EthernetSize]))
	l := &s.layout
	l.Parse(frame)
	if o.kind == whole {
		if len(frame) > maxFrame || !finishChecksum(frame[packet.EthernetSize:], &o) {
			return false
		}
		s.left = 1
		return true
	}
	isTCP := l.Protocol == packet.TCP && l.HasPorts() && !l.Fragment && l.End > l.Payload
	if !isTCP || o.segmentSize == 0 || l.Payload+o.segmentSize > maxFrame {
		return false
	}
	s.size = o.segmentSize
	s.left = (l.End - l.Payload + s.size - 1) / s.size
	return true
}

// finishChecksum goes by the header alone, since the sum may be that of a packet inside another.
func finishChecksum(ip []byte, o *offload) (ok bool) {
	if o.flags&needsChecksum == 0 {
		return true
	}
	field := o.checksumFrom + o.checksumAt
	if field+2 > len(ip) {
		return false
	}
	sum := ^packet.Sum(0, ip[o.checksumFrom:])
	if sum == 0 {
		sum = 0xffff // to UDP, zero means none
	}
	be.PutUint16(ip[field:], sum)
	return true
}

// next writes a frame, of which there must be one left.
func (s *splitter) next(to []byte) []byte {
	s.left--
	if s.size == 0 {
		return to[:copy(to, s.frame)]
	}
	l := s.layout
	start := l.Payload + s.segment*s.size
	copy(to, s.frame[:l.Payload])
	l.End = l.Payload + copy(to[l.Payload:], s.frame[start:min(start+s.size, l.End)])
	ip, tcp := to[l.Network:], to[l.Transport:]
	setLength(ip, l.End-l.Network)
	if l.Version == 4 {
		be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(s.segment))
	}
	be.PutUint32(tcp[sequenceAt:], be.Uint32(tcp[sequenceAt:])+uint32(s.segment*s.size))
	if s.left > 0 {
		tcp[flagsAt] &^= fin | psh
	}
	l.SetChecksums(to)
	s.segment++
	return to[:l.End]
}

func setLength(ip []byte, size int) {
	if ip[0]>>4 == 4 {
		be.PutUint16(ip[2:], uint16(size))
	} else {
		be.PutUint16(ip[4:], uint16(size-packet.IPv6Size))
	}
}
