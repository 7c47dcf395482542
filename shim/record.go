package shim

import (
	"encoding/binary"
	"hash/crc32"
	"math/bits"

	"refrain/cache"
	"refrain/internal/packet"
)

// The longest frame, and the longest record of one.
const (
	MaxFrame  = packet.MaxFrame
	MaxRecord = MaxFrame + 64
)

// A record is a byte of flags, which package protocol names, and then these parts, each only if the flags say so:
//
//	header       the frame's first bytes, plain or against a base
//	definition   the base that this header becomes
//	segments     in a train, how the later headers differ from the first
//	placements   where to store the body, which is the rest of the frame, or of all frames
//	references   a checksum of the frame or a train's body, and the repeats in the body
//	literals     the rest of the body, to the end of the record

// A match is a repeat within one page.
type match struct {
	start, n int // in the body
	at       cache.Position
}

// A placement is the part of a body that is stored in one page.
type placement struct {
	at cache.Position
	n  int
}

const (
	maxBody       = 32000 // of a train
	maxPlacements = maxBody/cache.PageSize + 2
	maxMatches    = 512
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// appendPlacements writes each position as its distance from the one before,
// doubled, plus one if another follows. It returns the last position.
func appendPlacements(record []byte, placements []placement) ([]byte, cache.Position) {
	var last cache.Position
	for i, p := range placements {
		step := uint64(p.at-last) << 1
		if i+1 < len(placements) {
			step |= 1
		}
		record, last = binary.AppendUvarint(record, step), p.at
	}
	return record, last
}

// appendMatches writes, for each match, the literal bytes before it, its length, and its distance from
// where the one before ended. Borrowed ones have a page's size added to their length, and follow each other.
func appendMatches(record []byte, matches []match, last cache.Position) []byte {
	record = binary.AppendUvarint(record, uint64(len(matches)))
	end, lastBorrowed := 0, cache.Borrowed
	for _, m := range matches {
		length, step := m.n, m.at-last
		if m.at >= cache.Borrowed {
			length, step = m.n+cache.PageSize, m.at-lastBorrowed
			lastBorrowed = m.at + cache.Position(m.n)
		} else {
			last = m.at + cache.Position(m.n)
		}
		record = binary.AppendUvarint(record, uint64(m.start-end))
		record = binary.AppendUvarint(record, uint64(length))
		record = binary.AppendVarint(record, int64(step))
		end = m.start + m.n
	}
	return record
}

// A reader takes a record apart. After it runs out, it is broken and yields zeros.
type reader struct {
	rest   []byte
	broken bool
}

var zeros [maxHeader]byte

// take returns the next n bytes, at most maxHeader.
func (r *reader) take(n int) (part []byte) {
	if n > len(r.rest) {
		r.broken = true
		return zeros[:n]
	}
	part, r.rest = r.rest[:n], r.rest[n:]
	return part
}

// cut is take for any n. It returns nil if there are too few.
func (r *reader) cut(n int) (part []byte) {
	if n > len(r.rest) {
		r.broken = true
		return nil
	}
	part, r.rest = r.rest[:n], r.rest[n:]
	return part
}

func (r *reader) uvarint() uint64 {
	if len(r.rest) >= 8 {
		// The lengths of the numbers in a record cannot be predicted, so this does not branch on them.
		word := le.Uint64(r.rest)
		if n := bits.TrailingZeros64(^word&0x8080808080808080)/8 + 1; n <= 5 {
			word, r.rest = word&(1<<(8*n)-1), r.rest[n:]
			return word&0x7f | word>>1&(0x7f<<7) | word>>2&(0x7f<<14) | word>>3&(0x7f<<21) | word>>4&(0x7f<<28)
		}
	}
	value, n := binary.Uvarint(r.rest)
	if n <= 0 {
		r.broken = true
		return 0
	}
	r.rest = r.rest[n:]
	return value
}

// count reads a number that may not exceed most.
func (r *reader) count(most int) int {
	value := r.uvarint()
	if value > uint64(most) {
		r.broken = true
		return 0
	}
	return int(value)
}

// placements reads what appendPlacements wrote, leaving the lengths open.
func (r *reader) placements(into []placement) (_ []placement, last cache.Position) {
	for more := true; more; {
		if len(into) == maxPlacements {
			r.broken = true
			break
		}
		step := r.uvarint()
		last += cache.Position(int64(step) >> 1)
		into, more = append(into, placement{at: last}), step&1 != 0
	}
	return into, last
}

// matches reads what appendMatches wrote, and returns how many bytes they cover.
func (r *reader) matches(into []match, last cache.Position) (_ []match, covered int) {
	end, lastBorrowed := 0, cache.Borrowed
	for range r.count(maxMatches) {
		start := end + r.count(maxBody)
		n := r.count(2 * cache.PageSize)
		zigzag := r.uvarint()
		at := cache.Position(zigzag>>1 ^ -(zigzag & 1))
		if n > cache.PageSize {
			n -= cache.PageSize
			at += lastBorrowed
			lastBorrowed = at + cache.Position(n)
		} else {
			at += last
			last = at + cache.Position(n)
		}
		into = append(into, match{start, n, at})
		end = start + n
		covered += n
	}
	return into, covered
}
