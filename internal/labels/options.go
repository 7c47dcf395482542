package labels

import (
	"encoding/binary"

	"refrain/internal/tcp"
)

var be = binary.BigEndian

// The options are experiments under RFC 6994. docs/protocol.md draws them.
const (
	kindDown, kindUp = 253, 254 // DATA and TERMS go to the client; ACK, STATE and QUERY go to the server
	experiment       = 0x4d52

	dataSize, ackSize, stateSize = 20, 20, 10
	querySize, termsSize         = 4, 8
	maxOptions                   = 40

	// Offsets have 26 bits, so longer content has a label for each part.
	partSize   = 63 << 20
	offsetMask = 1<<26 - 1
	maxPayload = 255 * mssUnit
	maxCredit  = 1<<16 - 1
	maxAhead   = 1<<24 - 1
	mssUnit    = 8
)

// dataOption says what a segment's payload is. Without a payload it is a stub: the bytes promised have been sent to another client.
type dataOption struct {
	label    uint64
	offset   int64
	length   int64 // which shows if a middlebox has cut the segment up
	promised int64 // so many more bytes of the label follow on this connection
	cached   bool  // a router has made the segment
}

func (d dataOption) appendTo(dst []byte) []byte {
	dst = be.AppendUint16(append(dst, kindDown, dataSize), experiment)
	dst = be.AppendUint64(dst, d.label)
	return be.AppendUint64(dst, uint64(d.offset<<38|d.promised<<12|d.length<<1|bit(d.cached)))
}

func readData(option []byte) dataOption {
	word := be.Uint64(option[12:])
	return dataOption{
		label:    be.Uint64(option[4:]),
		offset:   int64(word >> 38),
		promised: int64(word >> 12 & offsetMask),
		length:   int64(word >> 1 & 0x7ff),
		cached:   word&1 != 0,
	}
}

// ackOption hands the bytes from next to next+credit to the nodes upstream. All before them are seen to.
type ackOption struct {
	label    uint64
	next     int64
	credit   int64
	answered bool   // routers have sent the bytes between the last credit and next
	resumes  bool   // the router will send the overhang after the credit
	router   uint16 // tells the stateful routers apart
}

func (a ackOption) appendTo(dst []byte) []byte {
	dst = be.AppendUint16(append(dst, kindUp, ackSize), experiment)
	dst = be.AppendUint64(dst, a.label)
	dst = be.AppendUint32(dst, uint32(bit(a.answered)<<31|bit(a.resumes)<<30|a.next))
	dst = be.AppendUint16(dst, uint16(a.credit))
	return be.AppendUint16(dst, a.router)
}

func readAck(option []byte) ackOption {
	word := be.Uint32(option[12:])
	return ackOption{
		label:    be.Uint64(option[4:]),
		answered: word>>31 != 0,
		resumes:  word>>30&1 != 0,
		next:     int64(word & offsetMask),
		credit:   int64(be.Uint16(option[16:])),
		router:   be.Uint16(option[18:]),
	}
}

// stateOption is what a router without a flow table needs to answer an ACK.
type stateOption struct {
	ahead  int64 // from the acknowledgement number to next, so that a middlebox may shift both
	window uint16
	mss    int64
}

func (s stateOption) appendTo(dst []byte) []byte {
	dst = be.AppendUint16(append(dst, kindUp, stateSize), experiment)
	dst = be.AppendUint32(dst, uint32(s.ahead<<8|s.mss/mssUnit))
	return be.AppendUint16(dst, s.window)
}

func readState(option []byte) stateOption {
	word := int64(be.Uint32(option[4:]))
	return stateOption{ahead: word >> 8, mss: word & 0xff * mssUnit, window: be.Uint16(option[8:])}
}

// appendQuery asks the sender for TERMS.
func appendQuery(dst []byte) []byte {
	return be.AppendUint16(append(dst, kindUp, querySize), experiment)
}

// termsOption is what the handshake has agreed.
type termsOption struct {
	scale uint8
	sack  bool
	mss   int64
}

func (t termsOption) appendTo(dst []byte) []byte {
	dst = be.AppendUint16(append(dst, kindDown, termsSize), experiment)
	return be.AppendUint16(append(dst, t.scale, byte(bit(t.sack))), uint16(t.mss))
}

func readTerms(option []byte) termsOption {
	return termsOption{scale: option[4], sack: option[5]&1 != 0, mss: int64(be.Uint16(option[6:]))}
}

func bit(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

// marks are the places of a segment's options in its frame. Those that it lacks are nil.
type marks struct{ data, ack, state, query, terms, time []byte }

func marksOf(s *tcp.Segment) (m marks) {
	for option, rest := tcp.NextOption(s.OptionBytes()); option != nil; option, rest = tcp.NextOption(rest) {
		switch kind, size := option[0], len(option); {
		case kind == kindTime && size == timeSize:
			m.time = option
		case size < 4 || be.Uint16(option[2:]) != experiment:
		case kind == kindDown && size == dataSize:
			m.data = option
		case kind == kindUp && size == ackSize:
			m.ack = option
		case kind == kindUp && size == stateSize:
			m.state = option
		case kind == kindUp && size == querySize:
			m.query = option
		case kind == kindDown && size == termsSize:
			m.terms = option
		}
	}
	return m
}
