//go:build !amd64 || noasm

package vector

const avx2, avx512 = false, false

var (
	commonPrefixAVX2, commonSuffixAVX2, differencesAVX2, gatherAVX2, scatterAVX2           = commonPrefix, commonSuffix, differences, gather, scatter
	commonPrefixAVX512, commonSuffixAVX512, differencesAVX512, gatherAVX512, scatterAVX512 = commonPrefix, commonSuffix, differences, gather, scatter
)

var sumAVX2 func([]byte) uint64
