//go:build !noasm

package vector

import "testing"

func TestWithoutAVX512(t *testing.T) {
	defer func(had bool) { avx512 = had }(avx512)
	avx512 = false
	TestCommonRuns(t)
	TestScatteringTheDifferencesGivesTheBlockBack(t)
}
