// Package video says which picture the bytes of a UDP datagram belong to, and what depends
// on that picture. It reads H.264 and H.265 in RTP, and those and MPEG-2 in MPEG-TS over
// UDP or RTP, without being told which. It accepts any bytes and allocates nothing.
package video

import "encoding/binary"

var be = binary.BigEndian

// A Codec is a way of coding pictures. The zero Codec is none that is known.
type Codec uint8

// The codecs.
const (
	MPEG2 Codec = iota + 1
	H264
	H265
)

func (c Codec) String() string { return [...]string{"", "mpeg2", "h264", "h265"}[c] }

// A Picture says how a coded picture is tied to those around it, in the order of sending.
type Picture struct {
	// Known is set once its first slice has been seen. Until then the rest may be missing.
	Known bool
	// Reference says that later pictures may need it.
	Reference bool
	// Intra says that it needs no other picture.
	Intra bool
	// Key says that it starts a group: only Leading pictures need anything before it.
	Key bool
	// CRA says that it is a Key which needs a Splicer if the end of the group before is missing.
	CRA bool
	// Leading says that it follows a Key, is shown before it, and may need the group before.
	Leading bool
	// Recovery says that a decoder which starts here is right again after some pictures.
	Recovery bool
}

// MaxTracks is how many streams of pictures one flow may hold. Further ones count as Other.
const MaxTracks = 8

// These take the place of a track's number.
const (
	Other    = MaxTracks + iota // sound, tables, and whatever is not understood
	Stuffing                    // null packets that lie within one datagram
)

// A Piece is a run of a datagram's bytes with one owner.
type Piece struct {
	Size    int
	Track   int
	Starts  bool    // the track's next picture
	Picture Picture // as far as it is known by the end of the piece
	rtp     bool    // it is a whole packet of RTP, and no MPEG-TS
}

// MaxPieces bounds the pieces in a payload of n bytes.
func MaxPieces(n int) int { return n/tsSize + 2 }

// A Reader follows one UDP flow. The zero Reader is ready.
type Reader struct {
	tracks  [MaxTracks]track
	ts      tsReader
	packets uint64 // of RTP
}

// Plausible reports whether a payload is worth giving to a new Reader.
func Plausible(payload []byte) bool {
	if header, ok := parseRTP(payload); ok {
		return header.dynamic() || header.payloadType == rtpMPEGTS
	}
	return findSync(payload) >= 0
}

// Read takes the flow's next payload and appends its pieces, which follow a header of the
// given length. Any of them can be cut out, and what is left is a valid payload.
func (r *Reader) Read(payload []byte, pieces []Piece) (header int, _ []Piece) {
	rtp, isRTP := parseRTP(payload)
	switch {
	case r.ts.bare && r.ts.continues(payload):
		return 0, r.readTS(payload, pieces)
	case isRTP && !rtp.padded && (rtp.payloadType == rtpMPEGTS || wholeTS(rtp.payload)):
		r.ts.bare = false
		return len(payload) - len(rtp.payload), r.readTS(rtp.payload, pieces)
	case isRTP:
		return 0, append(pieces, r.readRTP(&rtp, len(payload)))
	}
	r.ts.bare = true
	return 0, r.readTS(payload, pieces)
}

// Codec returns that of the first track whose pictures can be read, or zero.
func (r *Reader) Codec() Codec {
	for i := range r.tracks {
		if t := &r.tracks[i]; t.begun {
			return t.codec
		}
	}
	return 0
}
