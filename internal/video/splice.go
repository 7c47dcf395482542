package video

// A CRA picture of H.265 goes on counting from the group before, in a few bits. After a long gap a
// decoder guesses the count wrong, and damages the whole group. Nothing in a BLA picture differs but its
// type, which starts the count anew: that is what the standard has for a splice.
const h265BLA, h265CRA = 16, 21

// A Splicer makes a BLA picture of a CRA picture, whose leading pictures must then be left out.
type Splicer struct {
	rtp           bool
	at, payloadAt uint8 // in the present packet of MPEG-TS
	zeros         uint8
	atUnit        bool
}

// Splicer returns one for the picture that the piece starts.
func (p *Piece) Splicer() Splicer { return Splicer{rtp: p.rtp} }

// Splice changes a piece in place. It must be given all of the picture's, in order.
func (s *Splicer) Splice(piece []byte) {
	if s.rtp {
		spliceRTP(piece)
		return
	}
	for i := range piece {
		if s.inPayload(piece[i]) {
			s.scan(&piece[i])
		}
	}
}

func (s *Splicer) inPayload(b byte) bool {
	const hasAdaptation = 0x20
	at := s.at
	s.at = (at + 1) % tsSize
	switch {
	case at == 0:
		s.payloadAt = tsHeader
	case at == tsHeader-1 && b&hasAdaptation != 0:
		s.payloadAt++
	case at == tsHeader && s.payloadAt > tsHeader:
		s.payloadAt += min(b, tsSize)
	}
	return at >= s.payloadAt
}

func (s *Splicer) scan(b *byte) {
	if s.atUnit {
		spliceUnit(b)
	}
	s.atUnit = *b == 1 && s.zeros == 2
	s.zeros = min(s.zeros+1, 2)
	if *b != 0 {
		s.zeros = 0
	}
}

func spliceUnit(header *byte) {
	if *header>>1 == h265CRA {
		*header = h265BLA<<1 | *header&1
	}
}

func spliceRTP(packet []byte) {
	const typeMask = 0x3f
	p, ok := parseRTP(packet)
	format := packings[H265]
	if !ok || len(p.payload) <= format.header {
		return
	}
	switch rest := p.payload[format.header:]; p.payload[0] >> 1 {
	case format.fragment:
		if rest[0]&typeMask == h265CRA {
			rest[0] = rest[0]&^typeMask | h265BLA
		}
	case format.aggregate:
		for ; len(rest) > 2; rest = rest[min(2+int(be.Uint16(rest)), len(rest)):] {
			spliceUnit(&rest[2])
		}
	default:
		spliceUnit(&p.payload[0])
	}
}
