package refrain

import "bytes"

// A Selector is a rule for choosing anchors.
type Selector uint8

// The selectors.
const (
	// Winn takes the least fingerprint of every run of two periods. No gap is
	// longer than that, and the anchors of a long period are also anchors of a short one.
	Winn Selector = iota
	// Modp takes fingerprints that the period divides.
	Modp
	// Maxp winnows the greatest pairs of bytes and needs no narrow fingerprints.
	Maxp
	// SampleByte takes windows that start with a marker byte, and skips half a period after each.
	SampleByte
	// Fixed takes one window a period. It misses repeats that have shifted.
	Fixed
	// Marks is for bytes that look random, which need no fingerprint to be sampled evenly:
	// it takes windows by their first two bytes, and winnows only if there is none. As
	// with Winn, a short period keeps the anchors of a long one.
	Marks
)

var markers = [256]bool{0: true, 32: true, 48: true, 101: true, 105: true, 115: true, 116: true, 255: true}

func selectModp(anchors []Anchor, prints []uint16, period int) []Anchor {
	// Lemire's test for divisibility: one multiplication.
	inverse := ^uint64(0)/uint64(period) + 1
	last := -period
	for at, f := range prints {
		// A run of zeros would otherwise yield an anchor at every byte.
		if uint64(f)*inverse <= inverse-1 && (at-last >= period || f != prints[last]) {
			anchors, last = append(anchors, Anchor{Offset: at}), at
		}
	}
	return anchors
}

// invertPairs gives each window a value that is least where its first two bytes are greatest.
func invertPairs(values []uint16, data []byte) []uint16 {
	values = values[:len(data)-Window+1]
	for at := range values {
		values[at] = ^(uint16(data[at])<<8 | uint16(data[at+1]))
	}
	return values
}

func selectMarkers(anchors []Anchor, data []byte, period int) []Anchor {
	for at := 0; at+Window <= len(data); at++ {
		if markers[data[at]] {
			anchors = append(anchors, Anchor{Offset: at})
			at += period / 2
		}
	}
	return anchors
}

const (
	mark      = 0xa7       // means nothing in any common format
	afterMark = Window / 2 // bytes that are skipped, which bounds the anchors in bytes that are not random
)

func isMarked(data []byte, at, limit int) bool { return int(data[at]^mark)<<8|int(data[at+1]) < limit }

func (s *Sampler) selectMarks(data []byte, period int) []Anchor {
	anchors, limit := s.anchors[:0], 1<<16/period
	if s.kernel.marks == nil || len(data) > maxListed || len(data) == Window || limit == 0 {
		return marksPortable(anchors, data, limit)
	}
	listed := s.kernel.marks(&s.offsets[0], data, mark, byte((limit-1)>>8), byte(min(limit-1, 0xff)))
	next, last := 0, len(data)-Window
	for _, offset := range s.offsets[:listed] {
		if at := int(offset); at >= next && at < last && isMarked(data, at, limit) {
			anchors, next = append(anchors, Anchor{Offset: at}), at+1+afterMark
		}
	}
	if last >= next && isMarked(data, last, limit) {
		anchors = append(anchors, Anchor{Offset: last})
	}
	return anchors
}

func marksPortable(anchors []Anchor, data []byte, limit int) []Anchor {
	starts := data[:len(data)-Window+1]
	for at := 0; at < len(starts); at++ {
		if limit <= 1<<8 {
			ahead := bytes.IndexByte(starts[at:], mark)
			at += ahead
			if ahead < 0 {
				break
			}
		}
		if isMarked(data, at, limit) {
			anchors = append(anchors, Anchor{Offset: at})
			at += afterMark
		}
	}
	return anchors
}

func selectFixed(anchors []Anchor, data []byte, period int) []Anchor {
	for at := 0; at+Window <= len(data); at += period {
		anchors = append(anchors, Anchor{Offset: at})
	}
	return anchors
}
