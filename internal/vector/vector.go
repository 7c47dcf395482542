// Package vector compares and rearranges bytes, with AVX-512 or AVX2 where the
// processor has them. Its functions keep no state.
package vector

import (
	"encoding/binary"
	"math/bits"
)

// A Block is as many bytes as a mask has bits.
type Block = [64]byte

var le = binary.LittleEndian

// AVX2 cannot mask single bytes of a load, so it leaves short slices to Go.
const (
	avx2Step  = 32 // bytes compared at once
	avx2Spare = 8  // bytes that scattering may read after those it needs
)

// CommonPrefix returns how many bytes a and b share at their starts.
func CommonPrefix(a, b []byte) int {
	switch {
	case avx512:
		return commonPrefixAVX512(a, b)
	case avx2 && min(len(a), len(b)) >= avx2Step:
		return commonPrefixAVX2(a, b)
	}
	return commonPrefix(a, b)
}

// CommonSuffix returns how many bytes a and b share at their ends.
func CommonSuffix(a, b []byte) int {
	switch {
	case avx512:
		return commonSuffixAVX512(a, b)
	case avx2 && min(len(a), len(b)) >= avx2Step:
		return commonSuffixAVX2(a, b)
	}
	return commonSuffix(a, b)
}

// Differences has a bit for each byte in which a and b differ.
func Differences(a, b *Block) uint64 {
	switch {
	case avx512:
		return differencesAVX512(a, b)
	case avx2:
		return differencesAVX2(a, b)
	}
	return differences(a, b)
}

// Gather puts the bytes of src that mask marks at the start of dst, and may overwrite the rest.
func Gather(dst, src *Block, mask uint64) {
	switch {
	case avx512:
		gatherAVX512(dst, src, mask)
	case avx2:
		gatherAVX2(dst, src, mask)
	default:
		gather(dst, src, mask)
	}
}

// Scatter sets dst to base, with the bytes that mask marks taken in turn from src, which must have enough.
func Scatter(dst, base *Block, src []byte, mask uint64) {
	switch src = src[:bits.OnesCount64(mask)]; {
	case avx512:
		scatterAVX512(dst, base, src, mask)
	case avx2 && cap(src)-len(src) >= avx2Spare:
		scatterAVX2(dst, base, src, mask)
	default:
		scatter(dst, base, src, mask)
	}
}

// NonZero has a bit for each byte of word that is not zero.
func NonZero(word uint64) uint64 {
	const low = 0x7f7f7f7f7f7f7f7f
	return ((word&low + low | word) &^ low) * 0x0002040810204081 >> 56
}

func differences(a, b *Block) (mask uint64) {
	for at := 0; at < len(a); at += 8 {
		mask |= NonZero(le.Uint64(a[at:])^le.Uint64(b[at:])) << at
	}
	return mask
}

func gather(dst, src *Block, mask uint64) {
	for i := 0; mask != 0; i, mask = i+1, mask&(mask-1) {
		dst[i&63] = src[bits.TrailingZeros64(mask)&63]
	}
}

func scatter(dst, base *Block, src []byte, mask uint64) {
	*dst = *base
	for _, b := range src {
		dst[bits.TrailingZeros64(mask)&63], mask = b, mask&(mask-1)
	}
}

func commonPrefix(a, b []byte) (n int) {
	size := min(len(a), len(b))
	for a, b = a[:size], b[:size]; n+8 <= size; n += 8 {
		if difference := le.Uint64(a[n:]) ^ le.Uint64(b[n:]); difference != 0 {
			return n + bits.TrailingZeros64(difference)/8
		}
		// What has come this far is often equal to its end, which vector code finds faster.
		if n == 56 && string(a) == string(b) {
			return size
		}
	}
	for n < size && a[n] == b[n] {
		n++
	}
	return n
}

func commonSuffix(a, b []byte) (n int) {
	size := min(len(a), len(b))
	for a, b = a[len(a)-size:], b[len(b)-size:]; n+8 <= size; n += 8 {
		if difference := le.Uint64(a[size-n-8:]) ^ le.Uint64(b[size-n-8:]); difference != 0 {
			return n + bits.LeadingZeros64(difference)/8
		}
	}
	for n < size && a[size-n-1] == b[size-n-1] {
		n++
	}
	return n
}
