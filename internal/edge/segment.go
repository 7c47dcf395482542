package edge

import (
	"encoding/binary"
	"net/netip"

	"refrain/internal/packet"
)

var be = binary.BigEndian

// TCP's flags.
const (
	FIN = 1 << iota
	SYN
	RST
	PSH
	ACK
	URG
)

// TCP's options.
const (
	optionEnd, optionNone, optionMSS, optionScale = 0, 1, 2, 3
	optionSACKAllowed, optionSACK, optionTime     = 4, 5, 8
)

const (
	maxLinkHeader = packet.EthernetSize + 8
	timeOption    = 12 // bytes, with its padding
)

// A Segment is a TCP segment in a frame of Ethernet with up to two VLAN tags.
type Segment struct {
	From, To netip.AddrPort
	VLANs    uint32
	Seq, Ack uint32
	Flags    uint8
	Window   uint16
	TTL      uint8
	Payload  []byte
	// Odd says that a host may take it otherwise than it looks: it is a fragment, urgent, or has IP options.
	Odd bool

	frame  []byte
	layout packet.Layout
}

// Parse reports whether the frame holds a segment.
func (s *Segment) Parse(frame []byte) bool {
	l := &s.layout
	l.Parse(frame)
	if l.Protocol != packet.TCP || !l.HasPorts() || l.Network > maxLinkHeader {
		return false
	}
	if etherType := be.Uint16(frame[l.Network-2:]); etherType != packet.TypeIPv4 && etherType != packet.TypeIPv6 {
		return false // MPLS or PPPoE
	}
	s.frame, s.VLANs = frame, VLANsOf(frame[:l.Network])
	s.From, s.To = l.Endpoints(frame)
	tcp := frame[l.Transport:]
	s.Seq, s.Ack = be.Uint32(tcp[4:]), be.Uint32(tcp[8:])
	s.Flags = tcp[13]
	s.Window = be.Uint16(tcp[14:])
	s.Payload = frame[l.Payload:l.End]
	plain := packet.IPv4Size
	s.TTL = frame[l.Network+8]
	if l.Version == 6 {
		plain, s.TTL = packet.IPv6Size, frame[l.Network+7]
	}
	s.Odd = l.Fragment || l.Transport-l.Network != plain || s.Flags&URG != 0
	return true
}

// VLANsOf returns the identifiers in a frame's link header.
func VLANsOf(link []byte) (vlans uint32) {
	for at := packet.EthernetSize; at+4 <= len(link); at += 4 {
		if id := be.Uint16(link[at:]) & 0xfff; id != 0 { // which is only a priority
			vlans = vlans<<16 | uint32(id)
		}
	}
	return vlans
}

// Sound reports whether the segment's checksum is right.
func (s *Segment) Sound() bool { return s.layout.ChecksumIsRight(s.frame) }

// Bare reports whether the segment has neither bytes nor a FIN.
func (s *Segment) Bare() bool { return len(s.Payload) == 0 && s.Flags&FIN == 0 }

// Fragment reports whether the rest of the segment is in other frames.
func (s *Segment) Fragment() bool { return s.layout.Fragment }

// Urgent returns the number that the urgent pointer leads to.
func (s *Segment) Urgent() uint32 { return s.Seq + uint32(be.Uint16(s.frame[s.layout.Transport+18:])) }

// End returns the number after the segment's payload.
func (s *Segment) End() uint32 { return s.Seq + uint32(len(s.Payload)) }

// Before compares sequence numbers, which wrap.
func Before(a, b uint32) bool { return int32(a-b) < 0 }

// Headers returns the frame up to TCP's options, and where the IP header starts in it.
func (s *Segment) Headers() (headers []byte, network int) {
	return s.frame[:s.layout.Transport+packet.TCPSize], s.layout.Network
}

// OptionBytes returns TCP's options as they lie in the frame.
func (s *Segment) OptionBytes() []byte {
	return s.frame[s.layout.Transport+packet.TCPSize : s.layout.Payload]
}

// NextOption cuts off the first option that is not padding. At the end it returns nil, and a rest only if that is malformed.
func NextOption(options []byte) (option, rest []byte) {
	for len(options) > 0 && options[0] == optionNone {
		options = options[1:]
	}
	switch {
	case len(options) == 0 || options[0] == optionEnd:
		return nil, nil
	case len(options) < 2 || options[1] < 2 || int(options[1]) > len(options):
		return nil, options
	}
	return options[:options[1]], options[options[1]:]
}

// Options are those of one segment.
type Options struct {
	MSS        uint16
	Scale      uint8
	Scales     bool
	SACK       bool // is allowed
	Timed      bool
	Foreign    bool // such as MD5, TCP-AO or MPTCP, which bind the connection to its two hosts
	Unknown    bool // one that means something to the hosts, or to others on the path
	Time       uint32
	SACKs      bool // bytes beyond a gap have arrived
	SACKedUpTo uint32
}

// ReadOptions returns the segment's options.
func (s *Segment) ReadOptions() (o Options) {
	const md5, authentication, multipath, fastOpen = 19, 29, 30, 34
	option, rest := NextOption(s.OptionBytes())
	for ; option != nil; option, rest = NextOption(rest) {
		switch kind, value := option[0], option[2:]; {
		case kind == optionMSS && len(value) == 2:
			o.MSS = be.Uint16(value)
		case kind == optionScale && len(value) == 1:
			o.Scales, o.Scale = true, min(value[0], 14)
		case kind == optionSACKAllowed:
			o.SACK = true
		case kind == optionTime && len(value) == 8:
			o.Timed, o.Time = true, be.Uint32(value)
		case kind == optionSACK:
			o.readSACK(value, s.Ack)
		case kind == md5 || kind == authentication || kind == multipath:
			o.Foreign = true
		case kind != fastOpen:
			o.Unknown = true
		}
	}
	o.Foreign = o.Foreign || rest != nil
	return o
}

func (o *Options) readSACK(blocks []byte, ack uint32) {
	for ; len(blocks) >= 8; blocks = blocks[8:] {
		end := be.Uint32(blocks[4:])
		if Before(ack, end) && (!o.SACKs || Before(o.SACKedUpTo, end)) {
			o.SACKs, o.SACKedUpTo = true, end
		}
	}
}
