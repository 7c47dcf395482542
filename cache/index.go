package cache

import (
	"math/bits"
	"sync/atomic"

	"refrain/internal/mem"
)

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

	// A fingerprint is linear in the data; multiplying spreads it.
	spread = 0x9e3779b97f4a7c15
)

// An index is in use up to a number of strides, among which a tag's lowest bits choose.
type index struct {
	memory     []byte
	buckets    []bucket
	stride     uint64
	strideMask atomic.Uint64
}

func (x *index) init(memory []byte) {
	x.memory, x.buckets = memory, mem.Slice[bucket](memory)
	x.stride = uint64(len(x.buckets))
}

func (x *index) bucket(key uint64) (b *bucket, tag uint64) {
	slot, rest := bits.Mul64(key*spread, x.stride)
	return &x.buckets[slot+x.stride*(rest>>tagShift&x.strideMask.Load())], rest &^ (borrowedEntry | positionMask)
}

func (x *index) add(key uint64, p Position) {
	b, tag := x.bucket(key)
	if entry := tag | uint64(p/Borrowed)*borrowedEntry | uint64(p)&positionMask; b[0] != entry {
		b[0], b[1] = entry, b[0]
	}
}

// find returns the low bits of a key's positions, or zeros.
func (x *index) find(key uint64) (found [2]uint64) {
	b, tag := x.bucket(key)
	for i, entry := range *b {
		if entry&^positionMask == tag {
			found[i] = entry & positionMask
		}
	}
	return found
}

// Lookup returns the last two positions indexed under key, or zero for each that is missing.
func (s *Shard) Lookup(key uint64) (newer, older Position) {
	b, tag := s.store.index.bucket(key ^ s.store.salt)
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
	s.index.add(key^s.salt, p)
	if s.tenancy != nil {
		s.tenancy.noteAnchor(s.page(p), p.Offset(), key)
	}
}
