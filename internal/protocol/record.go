package protocol

import "encoding/binary"

// Three stages write at the start of a record, and its first byte says which has. From the outside in:
//
//	0x80 to 0xff  a Mark, on a lane that is repairing
//	0x7f          several marks
//	0x68 to 0x6c  a block, which holds records that start with any of the rest
//	0x60          the frames are from one accelerating node to the other
//	0x61          a train
//	0x00 to 0x5f  the encoder's flags
//
// Protocol 1 has no trains, blocks or several marks. The values between are for types that a feature of the hello announces.

// The encoder's flags. Package shim describes the parts that they announce.
const (
	HeaderForm  = 3 // a mask for the next three
	HeaderPlain = 1
	HeaderUsual = 2 // differs from its base in the bytes that usually do
	HeaderDelta = 3 // differs in the bytes that a mask names

	Defines = 1 << 2
	Stored  = 1 << 3
	Matched = 1 << 4

	// CompressionShift is where the method of compression begins. There are three, and Accelerated takes the place of a fourth.
	CompressionShift = 5
)

// Accelerated comes before the record of a frame that no host may see or make.
const Accelerated = 3 << CompressionShift

// Train comes before the record of several segments of one flow.
const Train = 0x61

// A block starts with Block plus the way in which its literals are packed.
const (
	Block = 0x68

	Plain        = 0
	MinLZ        = 1
	Zstd         = 2 // the content of one compressed block
	StreamGoesOn = 3 // the next piece of the lane's zstd stream
	StreamStarts = 4
)

// IsBlock reports whether a record is one.
func IsBlock(record []byte) bool { return len(record) > 0 && record[0]-Block <= StreamStarts }

// IsStreamed reports whether a record is a block of the stream, and so must follow the one before it.
func IsStreamed(record []byte) bool { return IsBlock(record) && record[0] >= Block+StreamGoesOn }

// CutAccelerated returns a record without that prefix, and whether it had it.
func CutAccelerated(record []byte) (rest []byte, found bool) {
	if len(record) > 0 && record[0] == Accelerated {
		return record[1:], true
	}
	return record, false
}

// A Mark says which record must be delivered before this one. A record without a mark follows the one before it.
type Mark struct {
	Alone    bool   // it follows none, and the rest is not sent
	Distance uint64 // in datagrams, back to the one in which that record ends
	Index    uint8  // of that record among those that do, below MarkedRecords
	Brief    bool   // it waits only for parity
}

// On the wire, a mark is alone, or markFlag plus the index and then a uvarint: twice the distance, plus 1 if it is brief.
const (
	markFlag = 0x80
	alone    = 0xff
	// Several comes before the count of a record's marks, if it has more than one.
	Several = 0x7f
	// MaxMarks is the greatest count: one for each frame's flow, and one for the stream.
	MaxMarks = MaxFrames + 1

	// MaxMark is the longest mark within the WideWindow.
	MaxMark = 4
	// MarkedRecords is the most records in a datagram under repair, so that no index reads as alone.
	MarkedRecords = alone - markFlag
)

// Append appends the mark.
func (m Mark) Append(dst []byte) []byte {
	if m.Alone {
		return append(dst, alone)
	}
	value := m.Distance << 1
	if m.Brief {
		value |= 1
	}
	return binary.AppendUvarint(append(dst, markFlag|m.Index), value)
}

// Unmarked reports whether a record starts with something other than a mark.
func Unmarked(record []byte) bool { return len(record) > 0 && record[0] < Several }

// CountMarks returns how many marks a record has that is not Unmarked, and the record from the first of them on.
func CountMarks(record []byte) (count int, rest []byte) {
	if len(record) > 1 && record[0] == Several {
		return int(record[1]), record[2:]
	}
	return 1, record
}

// CutMark splits off one mark.
func CutMark(record []byte) (m Mark, rest []byte, ok bool) {
	switch {
	case len(record) == 0 || record[0] < markFlag:
		return Mark{}, nil, false
	case record[0] == alone:
		return Mark{Alone: true}, record[1:], true
	}
	value, size := binary.Uvarint(record[1:])
	if size <= 0 {
		return Mark{}, nil, false
	}
	return Mark{Distance: value >> 1, Index: record[0] &^ markFlag, Brief: value&1 != 0}, record[1+size:], true
}
