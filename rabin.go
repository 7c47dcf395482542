// Package refrain finds the places in a payload that are worth remembering.
//
// It takes a narrow Rabin fingerprint of the 32-byte window at every offset,
// selects a few windows as anchors, and gives each anchor a wide fingerprint as
// its key. Selection depends on content alone, so a repeat has the same anchors
// wherever it lands in a packet.
//
// A rolling fingerprint is a serial chain. But it is linear, so the window can be doubled instead:
//
//	F[2w](i) = F[w](i)·x^(8w) xor F[w](i+w)
//
// Four vector passes give 16 bits at every offset. Winnowing takes the least of each run of two periods as an
// anchor, whose key has 64 bits. AVX-512, AVX2 and Go give the same results.
//
// A Sampler belongs to one goroutine. Everything else is safe for concurrent use.
package refrain

import "slices"

// Window is the number of bytes that a fingerprint covers.
const Window = 32

// An Anchor is a selected window.
type Anchor struct {
	Offset int    // where the window starts
	Key    uint64 // the window modulo an irreducible polynomial of degree 64
}

// A Sampler fingerprints payloads and selects their anchors. The slices it
// returns are valid until its next call. It allocates only when a payload is
// longer than any before.
type Sampler struct {
	kernel  *kernel
	prints  []uint16
	offsets []uint16
	anchors []Anchor
	padded  [2*widestBlock + lookBehind]byte
}

const (
	widestBlock = 64        // bytes that the widest kernel takes in a step
	lookBehind  = 3         // bytes that a vector kernel reads before its first window's end
	maxListed   = 1<<15 - 1 // bytes whose offsets a kernel can list in 16 bits
	warmUp      = Window - 1 - lookBehind
)

// NewSampler returns a Sampler that runs on kernel, with room for payloads of
// size bytes. A kernel that this processor lacks stands for its fastest one.
func NewSampler(kernel Kernel, size int) *Sampler {
	s := &Sampler{kernel: kernels[max(0, slices.Index(Kernels(), kernel))]}
	s.grow(size)
	return s
}

// Kernel returns the kernel in use.
func (s *Sampler) Kernel() Kernel { return s.kernel.name }

func (s *Sampler) grow(size int) {
	if size < len(s.anchors) {
		return
	}
	s.anchors = make([]Anchor, size+1)
	s.offsets = make([]uint16, size+widestBlock)
	// Winnowing looks up to one span, which is at most size, past the last fingerprint.
	// A masked load before the first is slow unless there is memory under it.
	s.prints = make([]uint16, 2*size+5*widestBlock)[widestBlock:]
}

// Fingerprints returns the fingerprint of every window of data: element i is
// data[i:i+Window] modulo an irreducible polynomial of degree 16.
func (s *Sampler) Fingerprints(data []byte) []uint16 {
	if len(data) < Window {
		return nil
	}
	s.grow(len(data))
	prints := s.prints[warmUp : warmUp+len(data)-Window+1]
	block, double := s.kernel.block, s.kernel.double
	if double == nil {
		roll(prints, data)
		return prints
	}
	// The vector kernels take whole blocks, and their first results are rubbish.
	// So the last two blocks go first and the rest overwrites that rubbish.
	tail := len(data) - 2*block - lookBehind
	if tail < 0 {
		copy(s.padded[:], data)
		double(&s.prints[0], &s.padded[0], 2)
		return prints
	}
	double(&s.prints[tail], &data[tail], 2)
	double(&s.prints[0], &data[0], (len(data)-lookBehind)/block)
	return prints
}

// Anchors returns the anchors of data in order, about one for every period
// bytes. A period below 1 selects none.
func (s *Sampler) Anchors(data []byte, selector Selector, period int) []Anchor {
	if len(data) < Window || period < 1 {
		return nil
	}
	s.grow(len(data))
	period = min(period, 1<<24)
	var anchors []Anchor
	switch selector {
	case Modp:
		anchors = selectModp(s.anchors[:0], s.Fingerprints(data), period)
	case Maxp:
		anchors = s.winnow(invertPairs(s.prints[:0], data), 2*period)
	case SampleByte:
		anchors = selectMarkers(s.anchors[:0], data, period)
	case Marks:
		if anchors = s.selectMarks(data, period); len(anchors) == 0 {
			anchors = s.winnow(s.Fingerprints(data), 2*period)
		}
	case Fixed:
		anchors = selectFixed(s.anchors[:0], data, period)
	default:
		anchors = s.winnow(s.Fingerprints(data), 2*period)
	}
	if len(anchors) > 0 {
		s.kernel.keys(anchors, data)
	}
	return anchors
}

// winnow selects the least of every run of span values, which lie in s.prints.
func (s *Sampler) winnow(values []uint16, span int) []Anchor {
	n := len(values)
	span = min(span, n)
	values = values[:cap(values)]
	values[n] = 0 // nothing is smaller, so every search ends here
	if span == 64 && s.kernel.leastOf64 != nil && n <= maxListed {
		if anchors := s.winnowAtOnce(values, n); anchors != nil {
			return anchors
		}
	}
	if span < s.kernel.block/2 {
		return s.anchors[:winnowPortable(s.anchors, values, n, span)]
	}
	return s.anchors[:s.kernel.winnow(s.anchors, values, n, span)]
}

// winnowAtOnce is winnow for the default span, over twice as fast. It returns nil where
// the least values tie or are zero, which is rare, and leaves those to the rules of stepping.
func (s *Sampler) winnowAtOnce(values []uint16, n int) []Anchor {
	clear(values[n:][:2*64])
	offsets := s.offsets[:s.kernel.leastOf64(&s.offsets[0], &values[0], n)]
	anchors, previous := s.anchors[:len(offsets)], uint16(0)
	for i, offset := range offsets {
		if values[offset] == previous || values[offset] == 0 {
			return nil
		}
		anchors[i].Offset, previous = int(offset), values[offset]
	}
	return anchors
}
