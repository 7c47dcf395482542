package cache

import (
	"sync/atomic"

	"refrain/internal/mem"
)

// mirrorPage describes PageSize bytes of a Mirror in two cache lines.
type mirrorPage struct {
	state   atomic.Uint64 // the generation, doubled, plus one during a write
	present atomic.Uint64 // complete chunks
	// next and prev are the neighbours in the sender's stream, as far as that can be told. Each is set once in a generation.
	next, prev atomic.Uint64
	era        atomic.Uint64 // in which the generation began, or zero once the page is forgotten
	suspended  atomic.Uint64 // the generation that it holds while the state is zero
	loan       loan          // in the mirror of a Pool
	_          [8]byte
	arrived    tally
}

// A Mirror is the receiving end's copy of a Store.
type Mirror struct {
	layout
	region *mem.Region
	data   []byte
	pages  []mirrorPage
	dirty  atomic.Bool

	most, resident int      // as in a Store
	holding        *holding // for the mirror of a Pool, which has no data of its own

	// The era changes with each epoch and flush. Pages from before the floor are only for the peer's references.
	era, floor atomic.Uint64
	limit      atomic.Uint64 // of the lease: the peer may reuse pages at ticks before it

	_    [64]byte
	used atomic.Int64
}

// NewMirror returns an empty mirror of size bytes.
func NewMirror(size int) (*Mirror, error) {
	if err := checkSize(size); err != nil {
		return nil, err
	}
	pages := size / PageSize
	region, err := mem.Map(pages * (PageSize + pageInfoSize))
	if err != nil {
		return nil, err
	}
	data, info := region.Bytes[:pages*PageSize], region.Bytes[pages*PageSize:]
	m := &Mirror{region: region, data: data, pages: mem.Slice[mirrorPage](info), most: len(data)}
	m.Reset(size)
	return m, nil
}

// Populate makes the mirror's memory resident.
func (m *Mirror) Populate() { m.region.Populate() }

// Close frees the mirror's memory.
func (m *Mirror) Close() {
	if m.holding != nil {
		m.dropAll()
	}
	m.region.Free()
}

// Reset starts afresh for an empty store of size bytes, at most the mirror's own.
func (m *Mirror) Reset(size int) {
	if m.holding != nil {
		m.dropAll()
	} else if m.dirty.Swap(false) {
		clear(m.pages)
	}
	m.layout = newLayout(min(max(size, MinSize), m.most))
	m.limit.Store(0)
	m.Flush()
}

// Flush keeps what has come so far from being borrowed or described. Records on their way can still refer to it.
func (m *Mirror) Flush() {
	m.floor.Store(m.era.Add(2) - 1) // the floor itself is the era of pages that are restored
	m.used.Store(0)
}

// Fill returns the bytes in pages that hold something, and the size in use.
func (m *Mirror) Fill() (used, size int) {
	return min(int(m.used.Load()), int(m.pageCount)) * PageSize, int(m.pageCount) * PageSize
}

func (m *Mirror) isCurrent(info *mirrorPage) bool { return info.era.Load() >= m.floor.Load() }

// locate returns nil unless the n bytes from p lie within one page.
func (m *Mirror) locate(p Position, n int) (*mirrorPage, []byte) {
	number := m.page(p)
	if number >= m.pageCount || m.generation(p) == 0 || n < 1 || n > PageSize-p.Offset() {
		return nil, nil
	}
	info := &m.pages[number]
	switch {
	case m.holding == nil:
		return info, m.data[m.address(p):][:n]
	case info.loan == 0:
		return nil, nil
	}
	return info, m.holding.pool.bytes(info.loan)[p.Offset():][:n]
}

// Write puts data at p, within one page; each position must be written at most
// once. It refuses if the page has moved on to a later generation.
func (m *Mirror) Write(p Position, data []byte) bool {
	if m.holding != nil && !m.lend(p) {
		return false
	}
	info, bytes := m.locate(p, len(data))
	if info == nil {
		return false
	}
	// One lane writes each generation, so a page is busy only when one of the two
	// writers is very late. Refusing either is safe: it is never confirmed.
	state, wanted := info.state.Load(), m.generation(p)<<1
	if state&1 != 0 || state > wanted || !info.state.CompareAndSwap(state, state|1) {
		return false
	}
	if state < wanted {
		m.renew(info, state)
		mem.Publish(&info.state, wanted|1)
	}
	copy(bytes, data)
	mem.Publish(&info.present, info.present.Load()|info.arrived.add(p.Offset(), len(data)))
	mem.Publish(&info.state, wanted)
	return true
}

// renew empties a page for a new generation.
func (m *Mirror) renew(info *mirrorPage, state uint64) {
	if state == 0 || !m.isCurrent(info) {
		m.used.Add(1)
	}
	mem.Publish(&info.present, 0)
	mem.Publish(&info.next, 0)
	mem.Publish(&info.prev, 0)
	mem.Publish(&info.era, m.era.Load())
	info.arrived = tally{}
	if !m.dirty.Load() {
		m.dirty.Store(true)
	}
}

// Read fills dst from p, within one page. It reports false, leaving rubbish in
// dst, unless all those bytes have arrived and their generation is the page's.
func (m *Mirror) Read(dst []byte, p Position) bool {
	info, bytes := m.locate(p, len(dst))
	generation := m.generation(p)
	if !info.has(generation, p.Offset(), len(dst)) {
		return false
	}
	copy(dst, bytes)
	return reload(&info.state)>>1 == generation
}

// Has reports whether Read would give n bytes from p.
func (m *Mirror) Has(p Position, n int) bool {
	info, _ := m.locate(p, n)
	return info.has(m.generation(p), p.Offset(), n)
}

func (info *mirrorPage) has(generation uint64, offset, n int) bool {
	if info == nil {
		return false
	}
	needed := chunksTouched(offset, n)
	return info.state.Load()>>1 == generation && info.present.Load()&needed == needed
}
