package packet

// ClampMSS lowers the maximum segment size that a TCP SYN offers, so that the
// frames sent in reply are no longer than limit. It reports whether it did.
func (l *Layout) ClampMSS(frame []byte, limit int) bool {
	const syn, endOfOptions, noOperation, maxSegment = 2, 0, 1, 2
	if l.Protocol != TCP || !l.HasPorts() || l.Fragment || frame[l.Transport+13]&syn == 0 {
		return false
	}
	most := limit - l.Transport - TCPSize
	for options := frame[l.Transport+TCPSize : l.Payload]; len(options) >= 4 && options[0] != endOfOptions; {
		size := int(options[1])
		switch {
		case options[0] == noOperation:
			size = 1
		case size < 2 || size > len(options):
			return false
		case options[0] == maxSegment && size == 4:
			if most < 536 || int(be.Uint16(options[2:])) <= most {
				return false
			}
			// Adjusting the checksum, rather than computing it, leaves a wrong one wrong.
			header := frame[l.Transport:l.Payload]
			before := Sum(0, header)
			be.PutUint16(options[2:], uint16(most))
			be.PutUint16(header[16:], ^Fold(uint64(^be.Uint16(header[16:]))+uint64(^before)+uint64(Sum(0, header))))
			return true
		}
		options = options[size:]
	}
	return false
}
