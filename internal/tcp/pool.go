package tcp

import "sync/atomic"

const (
	// ChunkSize is the unit in which a Pool's memory is taken.
	ChunkSize = 4096
	// MaxHeld bounds a stream, and so what it moves in a round trip.
	MaxHeld = 32 << 20
)

// A Pool is the memory of streams. Each may always take a little, so that it can move, but more
// only while it has less than half of what is spare. So many slow readers cannot take it all.
type Pool struct {
	bytes []byte
	next  []atomic.Int32
	top   atomic.Uint64 // of a stack: the first free chunk, and above it a count of changes
	free  atomic.Int64

	kept    atomic.Int64 // free chunks that are not spare
	promise int64        // what each empty stream adds to them
	least   int          // chunks that a stream may take when none is spare
}

// NewPool returns one that keeps a chunk for each open stream.
func NewPool(memory []byte) *Pool {
	p := &Pool{bytes: memory, next: make([]atomic.Int32, len(memory)/ChunkSize), promise: 1, least: 1}
	for i := range p.next {
		p.next[i].Store(int32(i + 1))
	}
	p.free.Store(int64(len(p.next)))
	return p
}

// NewOverbookedPool returns one for more streams than it has chunks. It keeps half of them for all streams' first two.
func NewOverbookedPool(memory []byte) *Pool {
	p := NewPool(memory)
	p.promise, p.least = 0, 2
	p.kept.Store(int64(p.Chunks() / 2))
	return p
}

// Chunks returns how many there are in all.
func (p *Pool) Chunks() int { return len(p.next) }

// Free returns how many no stream has.
func (p *Pool) Free() int { return int(p.free.Load()) }

// Spare returns how many of those are kept for none.
func (p *Pool) Spare() int { return p.Free() - int(p.kept.Load()) }

// limit returns the most chunks for one stream.
func (p *Pool) limit() int { return min(max(p.Spare()/2, p.least), MaxHeld/ChunkSize) }

func (p *Pool) take() (chunk int32, ok bool) {
	for {
		top := p.top.Load()
		chunk = int32(top)
		if int(chunk) == len(p.next) {
			return 0, false
		}
		if p.top.CompareAndSwap(top, (top>>32+1)<<32|uint64(p.next[chunk].Load())) {
			p.free.Add(-1)
			return chunk, true
		}
	}
}

func (p *Pool) give(chunk int32) {
	for {
		top := p.top.Load()
		p.next[chunk].Store(int32(top))
		if p.top.CompareAndSwap(top, (top>>32+1)<<32|uint64(chunk)) {
			p.free.Add(1)
			return
		}
	}
}
