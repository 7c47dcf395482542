package video

const (
	rtpSize   = 12
	rtpMPEGTS = 33
	// convincing is the run of valid packets that names a codec. Random bytes, as of SRTP,
	// pass for one of H.264 about once in eight times, and hardly ever for H.265.
	convincing = 8
	// unconvincing is the run of invalid ones that takes that back.
	unconvincing = 4
	// A packet that is further behind than this starts a new count instead of being late.
	maxMisorder = 100
)

type rtpPacket struct {
	payloadType byte
	padded      bool
	sequence    uint16
	time        uint32
	source      uint32
	payload     []byte
}

func (p *rtpPacket) dynamic() bool { return p.payloadType >= 96 }

func parseRTP(datagram []byte) (p rtpPacket, ok bool) {
	const version2, hasPadding, hasExtension = 0x80, 0x20, 0x10
	if len(datagram) < rtpSize || datagram[0]&0xc0 != version2 {
		return p, false
	}
	start, end := rtpSize+4*int(datagram[0]&0xf), len(datagram)
	if datagram[0]&hasExtension != 0 {
		if start+4 > end {
			return p, false
		}
		start += 4 + 4*int(be.Uint16(datagram[start+2:]))
	}
	p.padded = datagram[0]&hasPadding != 0
	if p.padded {
		end -= int(datagram[end-1])
	}
	if start > end {
		return p, false
	}
	p.payloadType = datagram[1] & 0x7f
	p.sequence = be.Uint16(datagram[2:])
	p.time = be.Uint32(datagram[4:])
	p.source = be.Uint32(datagram[8:])
	p.payload = datagram[start:end]
	return p, true
}

// rtpTrack is what RTP adds to a track. Only SDP names the codec, so it is guessed from the packets.
type rtpTrack struct {
	payloadType byte
	sequence    uint16
	guesses     [2]guess // H.264 and H.265
	invalid     int
	used        uint64 // by the Reader's count of packets
	unannounced bool   // the current picture has had no piece yet
}

type guess struct {
	run   int      // valid packets
	found contents // in them
}

func (r *Reader) readRTP(p *rtpPacket, size int) Piece {
	other := Piece{Size: size, Track: Other}
	if !p.dynamic() || len(p.payload) == 0 {
		return other
	}
	number := r.rtpTrack(p)
	t := &r.tracks[number]
	late := t.rtp.sequence-p.sequence < maxMisorder
	if late && t.codec != 0 {
		return other
	}
	t.rtp.sequence = p.sequence
	if t.codec == 0 {
		t.guessCodec(p.payload)
		t.time = p.time
		return other
	}

	// This pass only checks the packet, so it works on a track of no codec.
	found, valid := new(track).unpack(t.codec, p.payload)
	if !valid {
		t.rtp.invalid++
		if t.rtp.invalid == unconvincing {
			*t = track{}
		}
		return other
	}
	t.rtp.invalid = 0
	if p.time != t.time && found&(sliceData|messages) != 0 {
		t.begin(p.time)
		t.rtp.unannounced = true
	}
	if !t.begun || found&(sliceData|messages) == 0 {
		return other
	}
	t.unpack(t.codec, p.payload)
	// Parameter sets may be sent only once, so they are kept even if their picture is not.
	if found&(parameterSets|sliceData) == parameterSets {
		return other
	}
	starts := t.rtp.unannounced
	t.rtp.unannounced = false
	return Piece{Size: size, Track: number, Starts: starts, Picture: t.picture, rtp: true}
}

// rtpTrack finds the packet's track, or makes one in place of the idlest.
func (r *Reader) rtpTrack(p *rtpPacket) int {
	r.packets++
	idlest := 0
	for i := range r.tracks {
		t := &r.tracks[i]
		if t.rtp.used != 0 && t.id == p.source && t.rtp.payloadType == p.payloadType {
			t.rtp.used = r.packets
			return i
		}
		if t.rtp.used < r.tracks[idlest].rtp.used {
			idlest = i
		}
	}
	r.tracks[idlest] = track{id: p.source, rtp: rtpTrack{payloadType: p.payloadType, used: r.packets}}
	return idlest
}

func (t *track) guessCodec(payload []byte) {
	for i, codec := range [...]Codec{H264, H265} {
		g := &t.rtp.guesses[i]
		found, valid := t.unpack(codec, payload)
		if !valid {
			*g = guess{}
			continue
		}
		g.run++
		g.found |= found
		// Sound with a constant first byte would have none of these.
		varied := g.found&(fragment|aggregate) != 0 || g.found&(parameterSets|sliceData) == parameterSets|sliceData
		if g.run >= convincing && varied {
			t.codec = codec
		}
	}
}

// contents are what an RTP packet holds.
type contents uint8

const (
	parameterSets contents = 1 << iota
	sliceData
	messages // SEI, delimiters and the like
	fragment
	aggregate
)

// A packing is the RTP payload format of a codec: RFC 6184 without interleaving, or RFC 7798.
type packing struct {
	header              int // bytes of a NAL unit's
	aggregate, fragment byte
}

var packings = [...]packing{H264: {1, 24, 28}, H265: {2, 48, 49}}

// unpack reads the NAL units in a packet.
func (t *track) unpack(codec Codec, payload []byte) (found contents, valid bool) {
	format := packings[codec]
	kind, valid := unitType(codec, payload)
	switch {
	case !valid:
		return 0, false
	case kind == format.fragment:
		return t.unpackFragment(codec, payload)
	case kind != format.aggregate:
		return t.unpackUnit(codec, payload)
	}
	for rest := payload[format.header:]; len(rest) > 0; {
		if len(rest) < 2 || int(be.Uint16(rest)) > len(rest)-2 {
			return 0, false
		}
		end := 2 + int(be.Uint16(rest))
		more, valid := t.unpackUnit(codec, rest[2:end])
		if !valid {
			return 0, false
		}
		found |= more | aggregate
		rest = rest[end:]
	}
	return found, found != 0
}

func (t *track) unpackFragment(codec Codec, payload []byte) (found contents, valid bool) {
	const first = 0x80
	size := packings[codec].header
	if len(payload) <= size {
		return 0, false
	}
	var head [unitHead]byte
	unit := append(head[:0], payload[:size]...)
	if codec == H264 {
		unit[0] = unit[0]&0xe0 | payload[size]&0x1f
	} else {
		unit[0] = unit[0]&0x81 | payload[size]&0x3f<<1
	}
	if payload[size]&first != 0 {
		unit = head[:size+copy(head[size:], payload[size+1:])]
		found, valid = t.unpackUnit(codec, unit)
	} else {
		found, valid = classify(codec, unit)
	}
	return found | fragment, valid
}

func (t *track) unpackUnit(codec Codec, unit []byte) (found contents, valid bool) {
	found, valid = classify(codec, unit)
	if valid {
		t.read(unit)
	}
	return found, valid
}

// unitType returns the type in a NAL unit's header, if that is whole and of the base layer.
func unitType(codec Codec, unit []byte) (kind byte, valid bool) {
	const forbidden = 0x80
	if len(unit) < packings[codec].header || unit[0]&forbidden != 0 {
		return 0, false
	}
	if codec == H264 {
		return unit[0] & 0x1f, true
	}
	return unit[0] >> 1, unit[0]&1 == 0 && 1 <= unit[1] && unit[1] <= 7
}

// classify accepts the types of unit that encoders send.
func classify(codec Codec, unit []byte) (found contents, valid bool) {
	kind, valid := unitType(codec, unit)
	switch {
	case !valid:
		return 0, false
	case codec == H264 && (kind == h264SPS || kind == h264PPS), codec == H265 && h265VPS <= kind && kind <= h265PPS:
		return parameterSets, true
	case codec == H264 && (kind == h264Slice || kind == h264IDR):
		return sliceData, true
	case codec == H264:
		return messages, h264SEI <= kind && kind <= h264Filler || kind == h264Prefix
	case kind <= h265LastPlain || h265FirstKey <= kind && kind <= h265LastKey:
		return sliceData, true
	}
	return messages, h265PPS < kind && kind <= h265SuffixSEI
}
