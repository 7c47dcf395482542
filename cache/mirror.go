package cache

import (
	"runtime"
	"sync/atomic"

	"refrain/internal/mem"
)

// mirrorPage describes PageSize bytes of a Mirror in two cache lines.
type mirrorPage struct {
	state   atomic.Uint64 // the generation, doubled, plus one during a write
	present atomic.Uint64 // complete chunks
	_       [48]byte
	arrived tally
}

// A Mirror is the receiving end's copy of a Store.
type Mirror struct {
	layout
	region *mem.Region
	data   []byte
	pages  []mirrorPage
	dirty  atomic.Bool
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
	return &Mirror{layout: newLayout(size), region: region, data: data, pages: mem.Slice[mirrorPage](info)}, nil
}

// Populate makes the mirror's memory resident.
func (m *Mirror) Populate() { m.region.Populate() }

// Close frees the mirror's memory.
func (m *Mirror) Close() { m.region.Free() }

// Reset starts afresh for an empty store of size bytes, at most the mirror's own.
func (m *Mirror) Reset(size int) {
	if m.dirty.Swap(false) {
		clear(m.pages)
	}
	m.layout = newLayout(min(max(size, MinSize), len(m.data)))
}

// locate returns nil unless the n bytes from p lie within one page.
func (m *Mirror) locate(p Position, n int) (*mirrorPage, []byte) {
	number := m.page(p)
	if number >= m.pageCount || m.generation(p) == 0 || n < 1 || n > PageSize-p.Offset() {
		return nil, nil
	}
	return &m.pages[number], m.data[m.address(p):][:n]
}

// Write puts data at p, within one page; each position must be written at most
// once. It refuses if the page has moved on to a later generation.
func (m *Mirror) Write(p Position, data []byte) bool {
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
		mem.Publish(&info.present, 0)
		info.arrived = tally{}
		mem.Publish(&info.state, wanted|1)
		if !m.dirty.Load() {
			m.dirty.Store(true)
		}
	}
	copy(bytes, data)
	mem.Publish(&info.present, info.present.Load()|info.arrived.add(p.Offset(), len(data)))
	mem.Publish(&info.state, wanted)
	return true
}

// Read fills dst from p, within one page. It reports false, leaving rubbish in
// dst, unless all those bytes have arrived and their generation is the page's.
func (m *Mirror) Read(dst []byte, p Position) bool {
	info, bytes := m.locate(p, len(dst))
	if info == nil {
		return false
	}
	generation, needed := m.generation(p), chunksTouched(p.Offset(), len(dst))
	if info.state.Load()>>1 != generation || info.present.Load()&needed != needed {
		return false
	}
	copy(dst, bytes)
	if runtime.GOARCH != "amd64" {
		return info.state.Add(0)>>1 == generation // elsewhere a load may overtake the copy
	}
	return info.state.Load()>>1 == generation
}
