// Package cache remembers the bytes that have crossed a link in one direction.
//
// The sending end has a Store, which decides where bytes go and what is evicted,
// and indexes them. The receiving end has a Mirror of the same size, which is
// plain memory written where the Store says.
//
// Both have pages of 4 KiB. Only the Store places and evicts, so loss cannot make two policies drift apart.
// LSA credits a page with the bytes that it saves. The eviction hand spares a page with more than 768 and halves
// its credit; pages that never earned leave in FIFO order. Long repeats renew their index entries. A page is reused
// only when every record that names it has been acknowledged or given up, and a reader checks its generation
// before and after it copies.
//
// The peer may refer to a Store's pages too. A refusal and a resend would cost frames or their order, so there is a
// lease instead (lease.go), without which a frame is sent unstored. Pages can also outlive an epoch (suspend.go),
// or come back from a disk (recall.go).
//
// A node with many peers gives each a Store and a Mirror that keep their bytes in one Pool.
//
// Nothing here takes a lock. Each Shard of a Store belongs to one goroutine,
// which writes only its own pages and reads everyone's. Any number of goroutines
// may use a Mirror. Reset, Suspend, Share, Store.Flush and Close must not run beside anything else.
package cache

import (
	"fmt"
	"math/bits"
	"runtime"
	"sync/atomic"
)

const (
	// PageSize is the unit of placement and eviction.
	PageSize = 1 << pageShift
	// MinSize is the smallest Store or Mirror.
	MinSize = 16 * PageSize
	// MaxSize is the largest.
	MaxSize = 64 << 30

	pageShift     = 12
	chunkSize     = 64 // the unit of confirmation
	chunksPerPage = PageSize / chunkSize
)

// A Position names a stored byte for all time. From the top, its bits are the
// page's generation, the page and the offset. Generations start at 1, so the
// zero Position names nothing.
type Position uint64

// Borrowed is set in a position that a Shard has found in its own end's Mirror. The peer has those bytes in its Store.
const Borrowed Position = 1 << 63

// Offset returns where in its page p lies.
func (p Position) Offset() int { return int(p % PageSize) }

func (p Position) pageStart() Position { return p &^ (PageSize - 1) }

// layout splits positions for a store of a given size.
type layout struct {
	pageCount uint64
	shift     uint8 // of the generation
}

func newLayout(size int) layout {
	pages := uint64(size / PageSize)
	return layout{pages, uint8(pageShift + bits.Len64(pages-1))}
}

func (l layout) generation(p Position) uint64 { return uint64(p) >> (l.shift & 63) }
func (l layout) address(p Position) uint64    { return uint64(p) & (1<<(l.shift&63) - 1) }
func (l layout) page(p Position) uint64       { return l.address(p) >> pageShift }

func (l layout) position(generation, page uint64) Position {
	return Position(generation<<(l.shift&63) | page<<pageShift)
}

// tick returns the value of a Store's hand at which it allocated p's page.
func (l layout) tick(p Position) uint64 { return l.generation(p)*l.pageCount + l.page(p) }

func checkSize(size int) error {
	if size < MinSize || size > MaxSize {
		return fmt.Errorf("a store of %d bytes is outside the range from 64KiB to 64GiB", size)
	}
	return nil
}

// chunksTouched has a bit for each chunk that holds any of the n > 0 bytes from offset.
func chunksTouched(offset, n int) uint64 {
	return ^uint64(0) << (offset / chunkSize) & (^uint64(0) >> (chunksPerPage - 1 - (offset+n-1)/chunkSize))
}

// chunksBefore has a bit for each chunk that ends by offset.
func chunksBefore(offset int) uint64 { return 1<<(offset/chunkSize) - 1 }

// around returns the bytes of a page just before an offset and those from it on, as far as their chunks are usable.
func around(page []byte, usable uint64, offset int) (before, from []byte) {
	chunk := offset / chunkSize
	ahead := bits.TrailingZeros64(^(usable >> chunk))
	if ahead == 0 {
		return nil, nil
	}
	behind := bits.LeadingZeros64(^(usable << (chunksPerPage - 1 - chunk))) - 1
	return page[(chunk-behind)*chunkSize : offset], page[offset : (chunk+ahead)*chunkSize]
}

// reload is a load that follows a copy.
func reload(word *atomic.Uint64) uint64 {
	if runtime.GOARCH != "amd64" {
		return word.Add(0) // elsewhere a load may overtake the copy
	}
	return word.Load()
}

// A tally counts the bytes that have come into each chunk of a page. Frames lie
// end to end, so the chunk at either edge of a write waits for its neighbour.
type tally [chunksPerPage]uint8

// add counts n > 0 bytes from offset, and returns the chunks that they complete.
func (t *tally) add(offset, n int) uint64 {
	complete := chunksTouched(offset, n)
	first, last := offset/chunkSize, (offset+n-1)/chunkSize
	t[first] += uint8(min(n, chunkSize-offset%chunkSize))
	if t[first] != chunkSize {
		complete &^= 1 << first
	}
	if last != first {
		t[last] += uint8(offset + n - last*chunkSize)
		if t[last] != chunkSize {
			complete &^= 1 << last
		}
	}
	return complete
}
