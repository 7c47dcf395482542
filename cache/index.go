package cache

import (
	"math/bits"

	"refrain/internal/mem"
)

// A bucket holds two entries, newest first. An entry is a tag from the key and the
// low bits of a position. Shards share the index without any ordering: an entry is
// one word, so it may be stale but never torn, and callers compare the bytes.
type bucket [2]uint64

const (
	bucketSize     = 16
	bytesPerBucket = 64 // of store: one entry for each anchor at the default period
	positionBits   = 40
	positionMask   = 1<<positionBits - 1
)

func (s *Store) bucket(key uint64) (b *bucket, tag uint64) {
	// A fingerprint is linear in the data; multiplying spreads it.
	slot, rest := bits.Mul64(key*0x9e3779b97f4a7c15, uint64(len(s.index)))
	return &s.index[slot], rest &^ positionMask
}

// PrefetchKey starts to load what Lookup and Index will need for key.
func (s *Shard) PrefetchKey(key uint64) {
	b, _ := s.store.bucket(key)
	mem.Prefetch(b)
}

// Lookup returns the last two positions indexed under key, or zero for each that is missing.
func (s *Shard) Lookup(key uint64) (newer, older Position) {
	b, tag := s.store.bucket(key)
	return s.store.expand(b[0], tag), s.store.expand(b[1], tag)
}

// expand returns the latest position that ends in the entry's bits.
func (s *Store) expand(entry, tag uint64) Position {
	if entry&^positionMask != tag {
		return 0
	}
	horizon := uint64(s.position(s.lap.Load()+2, 0))
	return Position(horizon - (horizon-entry)&positionMask)
}

// Index notes that the window with the given key is stored at p.
func (s *Shard) Index(key uint64, p Position) {
	b, tag := s.store.bucket(key)
	if entry := tag | uint64(p)&positionMask; b[0] != entry {
		b[0], b[1] = entry, b[0]
	}
}
