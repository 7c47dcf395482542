package cache

import (
	"iter"
	"sync/atomic"
)

// Bytes can leave for a disk as clips, and be recalled from it. Each end then writes the new pages from its own
// disk, and nothing refers to them until the peer has said that it has.

// RecalledLaps is how often the hand may come to a recalled page before its first use. Where LSA spares much, a lap is short.
const RecalledLaps = 4

// A Span is N bytes from a position on. It may run on into the pages that follow in memory.
type Span struct {
	At Position
	N  int
}

// Pages yields its part of each page.
func (s Span) Pages() iter.Seq2[Position, int] {
	return func(yield func(Position, int) bool) {
		for s.N > 0 {
			n := min(s.N, PageSize-s.At.Offset())
			if !yield(s.At, n) {
				return
			}
			s = Span{s.At + Position(n), s.N - n}
		}
	}
}

// AppendSpan adds n bytes from p, to the last span if they go on from it.
func AppendSpan(spans []Span, p Position, n int) []Span {
	if last := len(spans) - 1; last >= 0 && spans[last].At+Position(spans[last].N) == p {
		spans[last].N += n
		return spans
	}
	return append(spans, Span{p, n})
}

// A Clip is stored bytes that any goroutine may copy, until their store, mirror or pool is closed.
type Clip struct {
	bytes      []byte
	state      *atomic.Uint64
	generation uint64
	shift      uint8 // of that in the state
}

// AppendTo reports false if the page has been reused meanwhile.
func (c *Clip) AppendTo(dst []byte) (_ []byte, ok bool) {
	dst = append(dst, c.bytes...)
	return dst, reload(c.state)>>c.shift == c.generation
}

func (p *Pool) clip(l loan, offset, n int) Clip {
	return Clip{p.bytes(l)[offset:][:n], &p.pages[l.page()].state, uint64(l) >> loanPageBits, loanPageBits}
}

// Clip appends the first run of confirmed bytes among the n from p, within one page. It returns that run, which is empty if there is none.
func (s *Shard) Clip(clips []Clip, p Position, n int) (_ []Clip, run Span) {
	info, _ := s.find(p)
	if info == nil {
		return clips, Span{}
	}
	confirmed := info.confirmed.Load()
	start, end := p.Offset(), p.Offset()+n
	isConfirmed := func(offset int) bool { return confirmed>>(offset/chunkSize)&1 != 0 }
	for start < end && !isConfirmed(start) {
		start = start/chunkSize*chunkSize + chunkSize
	}
	if start >= end {
		return clips, Span{}
	}
	if wanted := chunksTouched(start, end-start); confirmed&wanted != wanted {
		for end = start; isConfirmed(end); {
			end = end/chunkSize*chunkSize + chunkSize
		}
	}
	run = Span{p.pageStart() + Position(start), end - start}
	store := s.store
	if t := store.tenancy; t != nil {
		return t.appendClips(clips, store.page(p), start, end), run
	}
	return append(clips, Clip{store.data[store.address(run.At):][:run.N], &info.state, store.generation(p), generationShift}), run
}

func (t *tenancy) appendClips(clips []Clip, number uint64, start, end int) []Clip {
	e := &t.places[number].extent
	start, end = start+int(e.shift), end+int(e.shift)
	if start < PageSize {
		clips = append(clips, t.pool.clip(e.first, start, min(end, PageSize)-start))
		start = PageSize
	}
	if end > PageSize {
		clips = append(clips, t.pool.clip(e.second, start-PageSize, end-start))
	}
	return clips
}

// Clip returns the n bytes from p, within one page, unless they have not all come or have been flushed.
// In a pool, the copy may be of the same peer's later bytes.
func (m *Mirror) Clip(p Position, n int) (_ Clip, ok bool) {
	info, bytes := m.locate(p, n)
	if !info.has(m.generation(p), p.Offset(), n) || !m.isCurrent(info) {
		return Clip{}, false
	}
	if m.holding != nil {
		return m.holding.pool.clip(info.loan, p.Offset(), n), true
	}
	return Clip{bytes, &info.state, m.generation(p), 1}, true
}

// Reserve takes a page for each element, and reports whether there were enough. It leaves as much of the lease to new bytes.
func (s *Shard) Reserve(pages []Position) bool {
	if !s.store.mayTake(s.store.hand.Load() + 2*uint64(len(pages))) {
		s.ticks += uint64(len(pages))
		return false
	}
	for i := range pages {
		if pages[i] = s.store.allocate(s); pages[i] == 0 {
			return false
		}
	}
	return true
}

// lock keeps a page from being reused until its state is put back. No record holds those that are being recalled.
func (s *Shard) lock(p Position) (_ *page, state uint64) {
	info, state := s.find(p)
	if info == nil || !info.state.CompareAndSwap(state, state|evicting) {
		return nil, 0
	}
	return info, state
}

// Recall fills reserved pages, as one stream.
func (s *Shard) Recall(pages []Position, data []byte) {
	for i, p := range pages {
		info, state := s.lock(p)
		if info == nil {
			continue
		}
		info.prev.Store(0)
		if i > 0 {
			info.prev.Store(uint64(pages[i-1]) + PageSize - 1)
		}
		if i+1 < len(pages) {
			info.next.Store(uint64(pages[i+1]))
		}
		s.Fill(&Stream{}, p, data[i*PageSize:][:PageSize])
		info.state.Store(state | recalled | (RecalledLaps-1)*awaited)
	}
}

// Confirm lets records refer to recalled pages. The peer's Mirror must have recalled the same.
func (s *Shard) Confirm(pages []Position) {
	for _, p := range pages {
		if info, state := s.lock(p); info != nil {
			if state&recalled != 0 {
				info.confirmed.Store(^uint64(0))
			}
			info.state.Store(state)
		}
	}
}

// IsRecalled reports whether bytes that the current record refers to have come from a disk.
func (s *Shard) IsRecalled(p Position) bool {
	return p < Borrowed && s.store.pages[s.store.page(p)].state.Load()&recalled != 0
}

// Recall writes a whole page, unless it has it. A pool that is short of room keeps that for records.
func (m *Mirror) Recall(p Position, page []byte) bool {
	if m.holding != nil && m.holding.pool.Use().Pressed {
		return false
	}
	return m.Has(p, PageSize) || m.Write(p, page)
}
