//go:build !amd64 || noasm

package vector

const wide = false

var commonPrefixWide, commonSuffixWide, differencesWide, gatherWide, scatterWide = commonPrefix, commonSuffix, differences, gather, scatter
