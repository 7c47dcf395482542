package tier

import (
	"math/bits"
	"sync/atomic"

	"refrain/internal/mem"
)

const (
	// bytesPerSlot of disk leave room for three recipes or short segments beside each full one.
	bytesPerSlot = 128 << 10
	leastSlots   = 4096
	slotBits     = 27
	// maxSize is the largest Tier.
	maxSize = bytesPerSlot << (slotBits - 1)

	bucketEntries = 8       // in a cache line, for each slot
	isName        = 1 << 32 // in an entry; the bits above are a tag, and those below an id
)

// A name is the keyed sum of a segment's bytes.
type name [16]byte

func (n name) key() uint64 { return be.Uint64(n[:]) }

// An id is a segment's slot, and above that a count of the slot's uses. Zero is none.
type id uint32

func (i id) slot() uint32 { return uint32(i) % (1 << slotBits) }

// A segment is what memory has of one.
type segment struct {
	name         name
	id           id
	next         id     // on its track
	sibling      uint32 // the slot of the one before it in its volume, or the next free slot
	volume       uint32 // zero if the slot is free
	offset       uint32
	size, stored uint32 // its own bytes, and those in its box
	flags        uint8
}

// The first two flags are on the disk too.
const (
	isRecipe = 1 << iota
	wasReceived
	peerLacks
	isLost
)

// An index finds segments by their names and hooks. It forgets hooks when it is short of room.
type index struct {
	region   *mem.Region
	buckets  [][bucketEntries]atomic.Uint64 // newest first; any goroutine may read them
	segments []segment
	touched  uint32 // slots
	free     uint32 // the first that has been freed, or zero
}

func slotsFor(size int) int { return max(size/bytesPerSlot, leastSlots) }

// indexSize returns the memory that a Tier of the given size takes for its index, once it is full.
func indexSize(size int) int { return slotsFor(size) * (8*bucketEntries + mem.SizeOf[segment]()) }

func newIndex(size int) (*index, error) {
	region, err := mem.MapSparse(indexSize(size))
	if err != nil {
		return nil, err
	}
	split := slotsFor(size) * 8 * bucketEntries
	return &index{
		region: region, touched: 1,
		buckets: mem.Slice[[bucketEntries]atomic.Uint64](region.Bytes[:split]), segments: mem.Slice[segment](region.Bytes[split:]),
	}, nil
}

func (x *index) close() { x.region.Free() }

func (x *index) isFull() bool { return x.free == 0 && int(x.touched) == len(x.segments) }

// take returns an empty segment. The index must not be full.
func (x *index) take() *segment {
	slot := x.free
	if slot == 0 {
		slot = x.touched
		x.touched++
	} else {
		x.free = x.segments[slot].sibling
	}
	s := &x.segments[slot]
	*s = segment{id: s.id + 1<<slotBits | id(slot)}
	return s
}

// release frees a slot and its siblings.
func (x *index) release(slot uint32) {
	for slot != 0 {
		s := &x.segments[slot]
		sibling := s.sibling
		s.volume, s.sibling = 0, x.free
		x.free, slot = slot, sibling
	}
}

// segment returns nil for one that has been evicted.
func (x *index) segment(i id) *segment {
	if s := &x.segments[i.slot()]; s.id == i && s.volume != 0 {
		return s
	}
	return nil
}

func (x *index) bucket(key uint64) (_ *[bucketEntries]atomic.Uint64, tag uint64) {
	const spread = 0xd6e8feb86659fd93
	mixed := (key ^ key>>32) * spread
	number, _ := bits.Mul64(mixed, uint64(len(x.buckets)))
	return &x.buckets[number], mixed << 33
}

// find returns the newest two segments with a hook, or zeros. They may have gone.
func (x *index) find(key uint64) [2]id { return x.findTagged(key, 0) }

func (x *index) findTagged(key, kind uint64) (found [2]id) {
	bucket, tag := x.bucket(key)
	n := 0
	for i := 0; i < len(bucket) && n < len(found); i++ {
		if entry := bucket[i].Load(); entry>>32 == (tag|kind)>>32 {
			found[n] = id(entry)
			n++
		}
	}
	return found
}

// add makes room by dropping a segment that has gone, a third with the same key, or else the oldest hook.
func (x *index) add(key, kind uint64, segment id) {
	bucket, tag := x.bucket(key)
	dropped, same := len(bucket)-1, 0
	for i := range bucket {
		entry := bucket[i].Load()
		if entry>>32 == (tag|kind)>>32 {
			same++
		}
		if same == 2 || x.segment(id(entry)) == nil {
			dropped = i
			break
		}
		if entry&isName == 0 {
			dropped = i
		}
	}
	for i := dropped; i > 0; i-- {
		bucket[i].Store(bucket[i-1].Load())
	}
	bucket[0].Store(tag | kind | uint64(segment))
}
