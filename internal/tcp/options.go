package tcp

import (
	"time"

	"refrain/internal/packet"
)

// Kinds of option.
const (
	optionEnd, optionNone, optionMSS, optionScale = 0, 1, 2, 3
	optionSACKAllowed, optionSACK, optionTime     = 4, 5, 8
)

// TimeSize is that of the timestamps, with their padding.
const TimeSize = 12

// OptionBytes returns the options as they lie in the frame.
func (s *Segment) OptionBytes() []byte {
	return s.Frame[s.layout.Transport+packet.TCPSize : s.layout.Payload]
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
	MSS                      uint16
	Scale                    uint8
	Scales, SACK, Timed, ECN bool // are offered
	Foreign                  bool // such as MD5, TCP-AO, MPTCP or accurate ECN, which bind the connection to its two hosts
	Unknown                  bool // one that means something to the hosts, or to others on the path
	Time, Echo               uint32
	sacked                   []byte // the blocks, in the frame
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
			o.Timed = true
			o.Time, o.Echo = be.Uint32(value), be.Uint32(value[4:])
		case kind == optionSACK:
			o.sacked = value
		case kind == md5 || kind == authentication || kind == multipath:
			o.Foreign = true
		case kind != fastOpen:
			o.Unknown = true
		}
	}
	accurateECN := false
	if s.Has(SYN) {
		o.ECN = s.Has(ECE) && s.Has(CWR) != s.Has(ACK)
		accurateECN = s.Has(ACK) && (s.Has(CWR) || s.Frame[s.layout.Transport+12]&1 != 0)
	}
	o.Foreign = o.Foreign || rest != nil || accurateECN
	return o
}

// ShowsGap reports whether bytes beyond the acknowledgement have arrived.
func (o *Options) ShowsGap(ack uint32) bool {
	for blocks := o.sacked; len(blocks) >= 8; blocks = blocks[8:] {
		if Before(ack, be.Uint32(blocks[4:])) {
			return true
		}
	}
	return false
}

// AppendTime appends the timestamps.
func AppendTime(dst []byte, value, echo uint32) []byte {
	dst = append(dst, optionNone, optionNone, optionTime, 10)
	return be.AppendUint32(be.AppendUint32(dst, value), echo)
}

// AppendOffer appends the options of a SYN that offers SACK and a window scale.
func AppendOffer(dst []byte, mss uint16, scale uint8) []byte {
	dst = be.AppendUint16(append(dst, optionMSS, 4), mss)
	return append(dst, optionNone, optionScale, 3, scale, optionNone, optionNone, optionSACKAllowed, 2)
}

// A Greeting is what a host's SYN has said.
type Greeting struct {
	Options
	Next   uint32 // the number of its first byte
	Window uint16
}

// Greeting is for a SYN.
func (s *Segment) Greeting() Greeting { return Greeting{s.ReadOptions(), s.Seq + 1, s.Window} }

// A Stamp is the latest timestamp of a host.
type Stamp struct {
	Value uint32
	until time.Duration
}

// Refuses reports whether a timestamp is from before the latest.
func (s *Stamp) Refuses(now time.Duration, value uint32) bool {
	return now < s.until && Before(value, s.Value)
}

// Note takes a timestamp, unless it is refused.
func (s *Stamp) Note(now time.Duration, value uint32) {
	const halfWrap = 1 << 31 * time.Microsecond // of the fastest clock that hosts use
	if !s.Refuses(now, value) {
		*s = Stamp{value, now + halfWrap}
	}
}
