package packet

// CanShorten reports whether the frame holds a whole UDP datagram that Shorten can work on.
// An extension header might authenticate it, or hold its length.
func (l *Layout) CanShorten(frame []byte) bool {
	return l.Protocol == UDP && l.HasPorts() && !l.Fragment &&
		int(be.Uint16(frame[l.Transport+4:])) == l.End-l.Transport &&
		(l.Version == 4 || l.Transport == l.Network+IPv6Size)
}

// Shorten makes a UDP datagram end at the given offset, and returns the frame that is left.
func (l *Layout) Shorten(frame []byte, end int) []byte {
	const pppoeHeaders = 8
	l.End = end
	be.PutUint16(frame[l.Transport+4:], uint16(end-l.Transport))
	if l.Version == 4 {
		be.PutUint16(frame[l.Network+2:], uint16(end-l.Network))
	} else {
		be.PutUint16(frame[l.Network+4:], uint16(end-l.Transport))
	}
	if at := l.Network - pppoeHeaders; at >= EthernetSize && be.Uint32(frame[at-2:]) == typePPPoE<<16|0x1100 {
		be.PutUint16(frame[at+4:], uint16(end-at-6))
	}
	if be.Uint16(frame[l.Transport+6:]) != 0 {
		l.SetChecksums(frame)
	} else if l.Version == 4 {
		SetIPv4Checksum(frame[l.Network:l.Transport])
	}
	return frame[:end]
}
