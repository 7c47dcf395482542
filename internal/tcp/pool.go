package tcp

import "sync/atomic"

const (
	// ChunkSize is the unit in which a Pool's memory is taken.
	ChunkSize = 4096
	// MaxHeld bounds a stream, and so what it moves in a round trip.
	MaxHeld = 32 << 20
	maxGaps = 1024
)

// A Pool is the memory of streams. Each may always take a little, so that it can move, but more
// only while it has less than half of what is spare. So many slow readers cannot take it all.
type Pool struct {
	bytes  []byte
	chunks stack

	// A stream with many gaps borrows a list for them.
	lists     [][maxGaps]span
	freeLists stack

	kept    atomic.Int64 // free chunks that are not spare
	promise int64        // what each empty stream adds to them
	least   int          // chunks that a stream may take when none is spare
}

// NewPool returns one that keeps a chunk for each open stream.
func NewPool(memory []byte) *Pool {
	const chunksPerList = 64
	p := &Pool{bytes: memory, promise: 1, least: 1}
	p.chunks.fill(len(memory) / ChunkSize)
	p.lists = make([][maxGaps]span, p.Chunks()/chunksPerList+1)
	p.freeLists.fill(len(p.lists))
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
func (p *Pool) Chunks() int { return len(p.chunks.next) }

// Free returns how many no stream has.
func (p *Pool) Free() int { return int(p.chunks.free.Load()) }

// Spare returns how many of those are kept for none.
func (p *Pool) Spare() int { return p.Free() - int(p.kept.Load()) }

// limit returns the most chunks for one stream.
func (p *Pool) limit() int { return min(max(p.Spare()/2, p.least), MaxHeld/ChunkSize) }
