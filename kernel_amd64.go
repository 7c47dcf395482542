//go:build !noasm

package refrain

import "github.com/klauspost/cpuid/v2"

//go:generate env GOFLAGS=-tags=noasm go run ./internal/rabingen -out rabin_amd64.s -stubs rabin_amd64.go -pkg refrain

func vectorKernels() (usable []*kernel) {
	if !cpuid.CPU.Supports(cpuid.AVX2, cpuid.BMI1, cpuid.BMI2, cpuid.POPCNT, cpuid.CLMUL) {
		return nil
	}
	if cpuid.CPU.Supports(cpuid.AVX512F, cpuid.AVX512BW, cpuid.AVX512DQ, cpuid.AVX512VL, cpuid.AVX512VBMI, cpuid.AVX512VBMI2, cpuid.GFNI) {
		usable = append(usable, &kernel{AVX512, 64, doubleAVX512, countAVX512, winnowAVX512, keysCLMUL, leastOf64AVX512, marksAVX2})
	}
	return append(usable, &kernel{AVX2, 32, doubleAVX2, countAVX2, winnowAVX2, keysCLMUL, leastOf64AVX2, marksAVX2})
}
