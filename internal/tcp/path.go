package tcp

import "refrain/internal/packet"

const (
	macSize             = 6
	ecnMask, ecnCapable = 3, 2
)

// A Path is how frames look that go one way along a connection: their headers, up to TCP's options.
type Path struct {
	bytes              [maxLinkHeader + packet.IPv6Size + packet.TCPSize]byte
	network, transport uint8
	// The next hop is the last of these two to have changed: where the other host sends, and where answers come from.
	addressed, heard [macSize]byte
}

// PathOf returns the way that a segment goes, for sending it on in another form. IP's options are left out.
func PathOf(s *Segment) (p Path) {
	p.copy(s)
	return p
}

func (p *Path) copy(s *Segment) {
	l := &s.layout
	p.network, p.transport = uint8(l.Network), uint8(l.Network+packet.IPv4Size)
	if l.Version == 6 {
		p.transport = uint8(l.Network + packet.IPv6Size)
	}
	copy(p.bytes[:p.transport], s.Frame)
	copy(p.bytes[p.transport:], s.Frame[l.Transport:][:packet.TCPSize])
	if l.Version == 6 {
		p.ip()[6] = packet.TCP
	} else {
		p.ip()[0] = 0x45
	}
}

func (p *Path) ip() []byte { return p.bytes[p.network:p.transport] }

func (p *Path) is4() bool { return p.transport-p.network == packet.IPv4Size }

func ecnField(ip []byte) (at *byte, shift int) {
	if ip[0]>>4 == 6 {
		return &ip[1], 4
	}
	return &ip[1], 0
}

// Follow makes p that of a segment's sender, with its DSCP, TTL and flow label, for segments that a node makes up.
func (p *Path) Follow(s *Segment) {
	nextHop, addressed := [macSize]byte(p.bytes[:]), [macSize]byte(s.Frame)
	p.copy(s)
	if addressed == p.addressed {
		copy(p.bytes[:], nextHop[:])
	}
	p.addressed = addressed
	p.clean()
}

// clean takes out what belonged to one segment.
func (p *Path) clean() {
	const dontFragment = 0x4000
	at, shift := ecnField(p.ip())
	*at &^= ecnMask << shift
	p.bytes[p.transport+12] = 0
	if p.is4() {
		be.PutUint32(p.ip()[4:], dontFragment)
	}
}

// Heed takes a genuine segment that comes the other way. A new source shows that a gateway has been replaced.
func (p *Path) Heed(s *Segment) {
	source := [macSize]byte(s.Frame[macSize:])
	if source != p.heard && p.heard != [macSize]byte{} {
		copy(p.bytes[:], source[:])
	}
	p.heard = source
}

// Reversed returns the path of an answer.
func (p Path) Reversed() Path {
	const usualHops, portSize = 64, 2
	swap := func(pair []byte, size int) {
		for i := range size {
			pair[i], pair[i+size] = pair[i+size], pair[i]
		}
	}
	swap(p.bytes[:], macSize)
	swap(p.bytes[p.transport:], portSize)
	if p.is4() {
		swap(p.ip()[12:], 4)
		p.ip()[8] = usualHops
	} else {
		swap(p.ip()[8:], 16)
		p.ip()[7] = usualHops
	}
	p.clean()
	return p
}

// Size returns the length of the headers.
func (p *Path) Size() int { return int(p.transport) + packet.TCPSize }

// FitMTU returns the most for options and payload in packets of so many bytes.
func (p *Path) FitMTU(mtu int) int { return mtu - (p.Size() - int(p.network)) }

// FitFrame returns the same for frames, whatever VLAN tags they get.
func (p *Path) FitFrame(maxFrame int) int { return p.FitMTU(maxFrame - maxLinkHeader) }

// Start writes the headers of a segment, but for lengths and checksums. Options and payload are appended to it.
func (p *Path) Start(dst []byte, h Header) []byte {
	dst = append(dst[:0], p.bytes[:p.Size()]...)
	h.put(dst[p.transport:])
	return dst
}

// Finish completes a frame whose payload starts at the given offset.
func (p *Path) Finish(frame []byte, payload int) {
	p.FinishWith(frame, payload, 0)
	var layout packet.Layout
	layout.Parse(frame)
	layout.SetChecksums(frame)
}

// FinishWith puts any number in place of TCP's checksum, for a frame that only a tunnel carries.
func (p *Path) FinishWith(frame []byte, payload int, checksum uint16) {
	ip, tcp := frame[p.network:p.transport], frame[p.transport:]
	tcp[12] = tcp[12]&0x0f | byte((payload-int(p.transport))/4<<4)
	be.PutUint16(tcp[16:], checksum)
	if !p.is4() {
		be.PutUint16(ip[4:], uint16(len(tcp)))
		return
	}
	be.PutUint16(ip[2:], uint16(len(ip)+len(tcp)))
	be.PutUint16(ip[10:], 0)
	be.PutUint16(ip[10:], ^packet.Sum(0, ip))
}

// Send makes a frame, and pads its options. It reports false if the port has no room.
func (p *Path) Send(port Port, h Header, options, payload []byte) bool {
	start, buffer := p.Size()+(len(options)+3)&^3, port.Buffer()
	if len(buffer) < start+len(payload) {
		return false
	}
	head := append(p.Start(buffer, h), options...)
	clear(buffer[len(head):start])
	frame := buffer[:start+copy(buffer[start:], payload)]
	p.Finish(frame, start)
	port.Send(len(frame))
	return true
}
