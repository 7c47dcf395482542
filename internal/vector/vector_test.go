package vector

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestCommonRuns(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 20000 {
		a, b := make([]byte, random.IntN(200)), make([]byte, random.IntN(200))
		want := min(len(a), len(b))
		if at := random.IntN(200); at < want {
			a[at], want = 1<<random.IntN(8), at
		}
		prefixes := [2]int{CommonPrefix(a, b), commonPrefix(a, b)}
		slices.Reverse(a)
		if suffixes := [2]int{CommonSuffix(a, b), commonSuffix(a, b)}; prefixes != [2]int{want, want} || suffixes != prefixes {
			t.Fatalf("%d and %d bytes: prefixes %v, suffixes %v, want %d", len(a), len(b), prefixes, suffixes, want)
		}
	}
}

func TestScatteringTheDifferencesGivesTheBlockBack(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 2000 {
		var base, block, packed, plainPacked, got, plainGot Block
		want := random.Uint64() >> random.IntN(65)
		for i := range base {
			base[i] = byte(random.Uint32())
			block[i] = base[i] ^ byte(want>>i&1)<<random.IntN(8)
		}
		Gather(&packed, &block, want)
		gather(&plainPacked, &block, want)
		Scatter(&got, &base, plainPacked[:], want)
		Scatter(&plainGot, &base, packed[:], want)
		if Differences(&block, &base) != want || differences(&block, &base) != want || got != block || plainGot != block {
			t.Fatalf("mask %x", want)
		}
	}
}
