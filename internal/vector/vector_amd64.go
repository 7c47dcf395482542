//go:build !noasm

package vector

import (
	"math/bits"

	"github.com/klauspost/cpuid/v2"
)

var (
	avx2   = cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.LZCNT, cpuid.POPCNT)
	avx512 = avx2 && cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512VBMI2)
)

// AVX2 moves bytes eight at a time, by the shuffle that these give for their mask.
var gatherOrders, scatterOrders [256][8]byte

func init() {
	const none = 0x80
	for mask := range 256 {
		for place := range 8 {
			scatterOrders[mask][place] = none
			if mask>>place&1 != 0 {
				rank := bits.OnesCount8(uint8(mask) << (8 - place))
				gatherOrders[mask][rank], scatterOrders[mask][place] = byte(place), byte(rank)
			}
		}
	}
}

//go:noescape
func commonPrefixAVX512(a, b []byte) int

//go:noescape
func commonSuffixAVX512(a, b []byte) int

//go:noescape
func differencesAVX512(a, b *Block) uint64

//go:noescape
func gatherAVX512(dst, src *Block, mask uint64)

//go:noescape
func scatterAVX512(dst, base *Block, src []byte, mask uint64)

//go:noescape
func commonPrefixAVX2(a, b []byte) int

//go:noescape
func commonSuffixAVX2(a, b []byte) int

//go:noescape
func differencesAVX2(a, b *Block) uint64

//go:noescape
func gatherAVX2(dst, src *Block, mask uint64)

//go:noescape
func scatterAVX2(dst, base *Block, src []byte, mask uint64)

//go:noescape
func sumAVX2(data []byte) uint64
