// Package tunnel carries records between two ends in sealed datagrams, and tells
// the sender what became of each. It does no I/O and is told the time.
//
// A Handshake agrees on sessions; a Lane packs, seals, opens and acknowledges.
// Each belongs to one goroutine. A Session may be shared.
package tunnel

import (
	"encoding/binary"
	"time"

	"refrain/internal/protocol"
)

// A datagram of data is a header, then sealed messages. The header is a byte for
// the lane with its top bit set, three for the path and the receiver's session, and the
// low four of the datagram's number. All of it goes into the choice of key or the nonce.
const (
	dataFlag   = 0x80
	keptFlag   = 0x40    // beside it: the records are under repair
	resentFlag = 1 << 31 // in the number of such a datagram
	headerSize = 8
	pathShift  = 21 // this end names its sessions in so many bits, which leaves three for a path
	tagSize    = protocol.Overhead - headerSize

	// MaxLanes bounds the lanes of a tunnel.
	MaxLanes = 64
	// MaxFrames is the most frames that opening one datagram can deliver.
	MaxFrames = framesPerDatagram + 2

	// MaxTold is the longest message for Tell.
	MaxTold = 1100

	framesPerDatagram = 128 // that have a part in it
	maxNote           = 128

	window = protocol.Window
	wide   = protocol.WideWindow
	// lateBy is how much later than the round trip suggests a datagram may come.
	lateBy = time.Second
)

// A message starts with a uvarint: one of these, or wholeRecord plus a record's length.
const (
	padding    = iota // to the end
	ack               // with a length
	firstPart         // of a record, to the end
	middlePart        // to the end
	lastPart          // with a length
	note              // with a length; for the peer's encoder
	ping              // asks for an acknowledgement at once
	extension         // with a length; skipped
	wholeRecord
)

// The body of an extension starts with one of these.
const (
	report = 1 + iota // an acknowledgement that says what repair needs to know
	parity
	telling // for the peer's stores
	gap     // how many datagrams back the part before this one's is, if that is more than one
	twice   // the datagram is sent twice
	leaving // its sender is stopping
)

// A carriage is how a datagram's messages have come.
type carriage uint8

const (
	once carriage = iota
	kept
	resent
	rebuilt // from parity
)

const never = time.Duration(1 << 62)

var be = binary.BigEndian

// LaneOf returns the lane that a datagram claims, or false if it is no datagram of data.
func LaneOf(datagram []byte) (lane int, ok bool) {
	if len(datagram) < protocol.Overhead || len(datagram) > protocol.MaxDatagram || datagram[0]&dataFlag == 0 {
		return 0, false
	}
	return int(datagram[0] % MaxLanes), true
}

// DatagramsFor bounds the datagrams that a lane sends for a record of n bytes.
func DatagramsFor(n int) int { return 2 + n/(protocol.MinDatagram/2) }

// cut splits off a part that starts with its length.
func cut(messages []byte) (part, rest []byte, ok bool) {
	n, size := binary.Uvarint(messages)
	if size <= 0 || n > uint64(len(messages)-size) {
		return nil, nil, false
	}
	return messages[size:][:n], messages[size:][n:], true
}
