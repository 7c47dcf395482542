package cache

import "math/bits"

// A bucket holds two entries, newest first. An entry is a tag from the key, a bit for
// Borrowed, and the low bits of a position. Shards share the index without any ordering: an entry is
// one word, so it may be stale but never torn, and callers compare the bytes.
type bucket [2]uint64

const (
	bucketSize = 16
	// bytesPerBucket of store leave an entry for each anchor at a period of 32. A quarter of
	// the index would encode 4% faster, and lose up to 4 points of savings once the store is full.
	bytesPerBucket = 64
	positionBits   = 40
	positionMask   = 1<<positionBits - 1
	borrowedEntry  = 1 << positionBits
	tagShift       = positionBits + 1
)

func (s *Store) bucket(key uint64) (b *bucket, tag uint64) {
	// A fingerprint is linear in the data; multiplying spreads it.
	slot, rest := bits.Mul64(key*0x9e3779b97f4a7c15, s.stride)
	return &s.index[slot+s.stride*(rest>>tagShift&s.strideMask.Load())], rest &^ (borrowedEntry | positionMask)
}

// Lookup returns the last two positions indexed under key, or zero for each that is missing.
func (s *Shard) Lookup(key uint64) (newer, older Position) {
	b, tag := s.store.bucket(key)
	return s.expand(b[0], tag), s.expand(b[1], tag)
}

// expand returns the latest position that ends in the entry's bits.
func (s *Shard) expand(entry, tag uint64) Position {
	if entry&^positionMask == tag|borrowedEntry {
		return s.store.expandBorrowed(entry)
	}
	p := Position(s.horizon - (s.horizon-entry)&positionMask)
	if entry&^positionMask != tag {
		p = 0
	}
	return p
}

// Index notes that the window with the given key is stored at p.
func (s *Shard) Index(key uint64, p Position) { s.store.Index(key, p) }

// Index is Shard.Index for any goroutine.
func (s *Store) Index(key uint64, p Position) {
	b, tag := s.bucket(key)
	if entry := tag | uint64(p/Borrowed)*borrowedEntry | uint64(p)&positionMask; b[0] != entry {
		b[0], b[1] = entry, b[0]
	}
}
