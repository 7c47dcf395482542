package cache

import "sync/atomic"

// Pages can outlive an epoch, and a process. They are then suspended: nothing refers to them until
// they are woken, in the Mirror first. One goroutine may do all of this beside the shards and decoders.

// A Page describes one of a Store or Mirror. While that stays the same, so do its bytes. The zero Page holds nothing.
type Page struct {
	Generation uint64
	Chunks     uint64 // a bit for each 64 bytes that both ends should have
	Next, Prev Position

	era uint64 // a Mirror can meet one generation in two epochs
}

// Hand returns how many ticks the eviction hand has made.
func (s *Store) Hand() uint64 { return s.hand.Load() }

// Resume follows Reset, and carries on from an earlier Hand. Only pages from before that can be restored.
func (s *Store) Resume(hand uint64) {
	raise(&s.hand, hand)
	s.lap.Store(s.hand.Load() / s.pageCount)
}

// Suspend is Reset, except that the pages become suspended.
func (s *Store) Suspend() {
	for number := range int(s.pageCount) {
		info := &s.pages[number]
		if described, _ := s.Describe(number); described.Chunks == 0 {
			*info = page{}
		} else {
			info.suspended.Store(described.Chunks)
			info.confirmed.Store(0)
			info.written = 0
		}
	}
	for _, shard := range s.shards {
		clear(shard.holds)
	}
	s.used.Store(0)
	s.beginEpoch()
}

// Describe says what a page holds now.
func (s *Store) Describe(number int) (_ Page, suspended bool) {
	info := &s.pages[number]
	state, kept := info.state.Load(), info.suspended.Load()
	p := newPage(state>>generationShift, kept|info.confirmed.Load(), &info.next, &info.prev)
	if state&(evicting|forgotten) != 0 || s.position(p.Generation, uint64(number)) < s.floor || info.state.Load() != state {
		return Page{}, false
	}
	return p, kept != 0
}

func newPage(generation, chunks uint64, next, prev *atomic.Uint64) Page {
	if generation == 0 || chunks == 0 {
		return Page{}
	}
	return Page{Generation: generation, Chunks: chunks, Next: Position(next.Load()), Prev: Position(prev.Load())}
}

// Copy fills dst with a page that has been described, and zeros for the chunks that it lacks.
// It reports false if the page has been reused since.
func (s *Store) Copy(dst *[PageSize]byte, number int, p Page) bool {
	copyChunks(dst, s.data[number*PageSize:], p.Chunks)
	return reload(&s.pages[number].state)>>generationShift == p.Generation
}

func copyChunks(dst *[PageSize]byte, page []byte, chunks uint64) {
	copy(dst[:], page)
	for i := 0; i < chunksPerPage && ^chunks != 0; i++ {
		if chunks>>i&1 == 0 {
			clear(dst[i*chunkSize:][:chunkSize])
		}
	}
}

// Restore puts back a copy as suspended, and returns its position. That is zero if the page has been used since Reset.
func (s *Store) Restore(number int, p Page, bytes *[PageSize]byte) Position {
	info, at := &s.pages[number], s.position(p.Generation, uint64(number))
	if at < s.floor || s.tick(at) >= s.hand.Load() || p.Chunks == 0 || !info.state.CompareAndSwap(0, evicting) {
		return 0
	}
	copy(s.data[number*PageSize:], bytes[:])
	info.next.Store(uint64(p.Next))
	info.prev.Store(uint64(p.Prev))
	info.suspended.Store(p.Chunks)
	info.state.Store(p.Generation << generationShift)
	return at
}

// Wake confirms a page that is still suspended. The peer's Mirror must have woken the same.
func (s *Store) Wake(number int) {
	info := &s.pages[number]
	state := info.state.Load()
	if info.suspended.Load() == 0 || state&evicting != 0 || !info.state.CompareAndSwap(state, state|evicting) {
		return
	}
	if chunks := info.suspended.Swap(0); chunks != 0 {
		info.confirmed.Store(chunks)
		s.used.Add(1)
	}
	info.state.Store(state)
}

// Suspend is Reset, except that the pages become suspended.
func (m *Mirror) Suspend() {
	for number := range int(m.pageCount) {
		described, _ := m.Describe(number)
		m.pages[number].suspended.Store(described.Generation)
		m.pages[number].state.Store(0)
	}
	m.era.Add(1)
	m.limit.Store(0)
	m.used.Store(0)
}

// Describe says what a page holds now.
func (m *Mirror) Describe(number int) (_ Page, suspended bool) {
	info := &m.pages[number]
	state := info.state.Load()
	generation := state >> 1
	if state == 0 {
		generation = info.suspended.Load()
	}
	p := newPage(generation, info.present.Load(), &info.next, &info.prev)
	p.era = info.era.Load()
	if p.Chunks == 0 || state&1 != 0 || p.era < m.floor.Load() || info.state.Load() != state {
		return Page{}, false
	}
	return p, state == 0
}

// Copy is as for a Store.
func (m *Mirror) Copy(dst *[PageSize]byte, number int, p Page) bool {
	copyChunks(dst, m.data[number*PageSize:], p.Chunks)
	info := &m.pages[number]
	generation := reload(&info.state) >> 1
	return (generation == 0 || generation == p.Generation) && info.era.Load() == p.era
}

// Restore is as for a Store, but the position is Borrowed.
func (m *Mirror) Restore(number int, p Page, bytes *[PageSize]byte) Position {
	info := &m.pages[number]
	if info.suspended.Load() != 0 || !info.state.CompareAndSwap(0, 1) {
		return 0
	}
	m.dirty.Store(true)
	copy(m.data[number*PageSize:], bytes[:])
	info.present.Store(p.Chunks)
	info.next.Store(uint64(p.Next))
	info.prev.Store(uint64(p.Prev))
	info.era.Store(m.floor.Load())
	info.suspended.Store(p.Generation)
	info.state.Store(0)
	return m.position(p.Generation, uint64(number)) | Borrowed
}

// Wake lets records refer to a page that is still suspended.
func (m *Mirror) Wake(number int) {
	info := &m.pages[number]
	if generation := info.suspended.Load(); generation != 0 && info.state.CompareAndSwap(0, generation<<1) {
		m.used.Add(1)
	}
}
