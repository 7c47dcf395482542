package cache

import (
	"math/rand/v2"
	"testing"
)

func TestAnIndexThatGrowsKeepsItsEntries(t *testing.T) {
	s, err := NewStore(200<<20+PageSize, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	s.ShrinkIndex()
	if size := s.index.stride * bucketSize; size > growthStep || s.Grow() {
		t.Fatalf("an empty store takes %d bytes of index, or more memory", size)
	}
	shard := s.Shard(0)
	shard.Begin(false)
	const count = 300_000
	first := s.position(1, 0)
	keys := rand.NewPCG(1, 1)
	for i := range Position(count) {
		s.Index(keys.Uint64(), first+i)
		if i%1000 == 0 {
			s.Grow()
		}
	}
	keys.Seed(1, 1)
	found := 0
	for i := range Position(count) {
		if newer, older := shard.Lookup(keys.Uint64()); newer == first+i || older == first+i {
			found++
		}
	}
	if buckets := (s.index.strideMask.Load() + 1) * s.index.stride; found < count*97/100 || buckets > 8*count {
		t.Errorf("%d of %d entries are found, in %d buckets", found, count, buckets)
	}
}
