//go:build !noasm

package vector

import "github.com/klauspost/cpuid/v2"

var wide = cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512VBMI2, cpuid.BMI1, cpuid.BMI2, cpuid.LZCNT)

//go:noescape
func commonPrefixWide(a, b []byte) int

//go:noescape
func commonSuffixWide(a, b []byte) int

//go:noescape
func differencesWide(a, b *Block) uint64

//go:noescape
func gatherWide(dst, src *Block, mask uint64)

//go:noescape
func scatterWide(dst, base *Block, src []byte, mask uint64)
