package video

import "math/bits"

// unitHead is how much of a NAL unit is read. A slice needs far less; this reaches a
// recovery point that shares its unit with timing messages.
const unitHead = 64

// A track is one stream of pictures. It judges each by the coded units themselves, never by
// the container's mark of random access, which some cameras set on every picture.
type track struct {
	id    uint32 // the PID or SSRC
	codec Codec

	picture Picture
	begun   bool
	time    uint32 // of presentation
	keyTime uint32
	openGOP bool // leading pictures may still come
	closed  bool // MPEG-2 says that none of this group needs the one before

	marked, markedBefore bool // as a recovery point: this picture, and the one before
	markIsExact          bool
	topLayer             byte // the highest temporal layer so far

	rtp     rtpTrack
	scanner scanner
}

func (t *track) begin(time uint32) {
	t.picture = Picture{}
	t.begun = true
	t.time = time
	t.markedBefore, t.marked = t.marked, false
	t.closed = false
}

// read takes the start of a unit of the current picture. Seeing one again, with more bytes, does no harm.
func (t *track) read(unit []byte) {
	switch {
	case len(unit) < 2:
	case t.codec == MPEG2:
		t.readMPEG2(unit)
	case t.codec == H264:
		t.readH264(unit)
	case t.codec == H265:
		t.readH265(unit)
	}
}

// slice notes what a slice says of its picture. Open says that a key picture may have leading ones.
func (t *track) slice(p Picture, open bool) {
	if t.picture.Known {
		t.picture.Reference = t.picture.Reference || p.Reference
		return
	}
	p.Known = true
	p.Reference = p.Reference || t.picture.Reference
	p.Recovery = !p.Key && t.marked && !t.markedBefore // a mark on every picture says nothing
	if p.Key {
		t.keyTime, t.openGOP = t.time, open
	} else {
		t.openGOP = t.openGOP && int32(t.time-t.keyTime) < 0
		p.Leading = p.Leading || t.openGOP
	}
	t.picture = p
}

func (t *track) readMPEG2(unit []byte) {
	const (
		pictureHeader, sequenceHeader, groupHeader = 0x00, 0xb3, 0xb8
		intra, bidirectional                       = 1, 3
	)
	switch {
	case unit[0] == sequenceHeader:
		t.picture.Reference = true
	case unit[0] == groupHeader && len(unit) > 4:
		t.closed = unit[4]&0x40 != 0
	case unit[0] == pictureHeader && len(unit) > 2:
		kind := unit[2] >> 3 & 7
		t.slice(Picture{Reference: kind != bidirectional, Intra: kind == intra, Key: kind == intra}, !t.closed)
	}
}

// Types of H.264's NAL units.
const (
	h264Slice  = 1
	h264IDR    = 5
	h264SEI    = 6
	h264SPS    = 7
	h264PPS    = 8
	h264Filler = 12
	h264Prefix = 14
)

func (t *track) readH264(unit []byte) {
	switch kind := unit[0] & 0x1f; kind {
	case h264SEI:
		t.readSEI(unit[1:])
	case h264SPS, h264PPS:
		t.picture.Reference = true
	case h264Slice, h264IDR:
		sliceType, ok := h264SliceType(unit[1:])
		if !ok {
			return
		}
		intra := sliceType%5 == 2
		key := kind == h264IDR || intra && t.marked && t.markIsExact
		t.slice(Picture{Reference: unit[0]&0x60 != 0, Intra: intra, Key: key}, kind != h264IDR)
	}
}

// h264SliceType returns the second of the Exp-Golomb numbers that start a slice.
func h264SliceType(header []byte) (sliceType uint64, ok bool) {
	var padded [8]byte
	left := 8 * copy(padded[:], header)
	word := be.Uint64(padded[:])
	for range 2 {
		length := 2*bits.LeadingZeros64(word) + 1
		if length > left {
			return 0, false
		}
		sliceType = word>>(64-length) - 1
		word <<= length
		left -= length
	}
	return sliceType, true
}

// Types of H.265's NAL units. Below h265LastPlain, the even ones are not referred to within their layer.
const (
	h265RASL      = 8
	h265LastPlain = 9
	h265FirstKey  = 16
	h265LastKey   = 21
	h265VPS       = 32
	h265PPS       = 34
	h265SEI       = 39
	h265SuffixSEI = 40
)

func (t *track) readH265(unit []byte) {
	switch kind := unit[0] >> 1 & 0x3f; {
	case kind == h265SEI:
		t.readSEI(unit[2:])
	case h265VPS <= kind && kind <= h265PPS:
		t.picture.Reference = true
	case kind < h265VPS:
		layer := unit[1] & 7
		t.topLayer = max(t.topLayer, layer)
		key := h265FirstKey <= kind && kind <= h265LastKey
		disposable := kind <= h265LastPlain && kind%2 == 0 && layer == t.topLayer
		t.slice(Picture{Reference: !disposable, Intra: key, Key: key, CRA: kind == h265CRA, Leading: kind&^1 == h265RASL}, false)
	}
}

// readSEI looks for a recovery point among the messages.
func (t *track) readSEI(messages []byte) {
	const recoveryPoint = 6
	var plain [unitHead]byte
	for rest := unescape(plain[:0], messages); len(rest) > 2; {
		if rest[0] == recoveryPoint {
			t.marked = true
			t.markIsExact = rest[2]&0x80 != 0 // it counts no pictures to recovery
			return
		}
		rest = rest[min(2+int(rest[1]), len(rest)):]
	}
}

// unescape fills dst with src, less the bytes that only prevent start codes.
func unescape(dst, src []byte) []byte {
	for i, b := range src[:min(len(src), cap(dst))] {
		if b != 3 || i < 2 || src[i-1] != 0 || src[i-2] != 0 {
			dst = append(dst, b)
		}
	}
	return dst
}
