package cache

import "refrain/internal/mem"

// Nothing here changes a result. A store is far larger than the processor's caches
// and its TLB, so callers say what they will want, and then have it fetched at once.

// WantKey asks for what Lookup and Index will need for key.
func (s *Shard) WantKey(key uint64) {
	b, _ := s.store.bucket(key)
	mem.Want(&s.wanted, b)
}

// Want asks for what View and Refer will need for the bytes around p, within its page.
func (s *Shard) Want(p Position, before, after int) {
	if number := s.store.page(p); number < s.store.pageCount {
		at := int(s.store.address(p))
		s.wanted.WantBytes(s.store.data[at-min(before, p.Offset()) : at+min(after, PageSize-p.Offset())])
		mem.Want(&s.wanted, &s.store.pages[number])
		mem.Want(&s.wanted, &s.holds[number])
	}
}

// WantAround asks for what View will need to compare a few dozen bytes on each side of p.
func (s *Shard) WantAround(p Position) {
	if number := s.store.page(p); number < s.store.pageCount {
		at := int(s.store.address(p))
		mem.Want(&s.wanted, &s.store.data[max(at-chunkSize/2, 0)])
		mem.Want(&s.wanted, &s.store.data[min(at+chunkSize/2, len(s.store.data)-1)])
		mem.Want(&s.wanted, &s.store.pages[number])
	}
}

// WantStream asks for the n bytes from p on, across pages, and returns the position after them or zero.
func (s *Shard) WantStream(p Position, n int) Position {
	for n > 0 && p != 0 && s.store.page(p) < s.store.pageCount {
		part := min(n, PageSize-p.Offset())
		s.Want(p, 0, min(part, 2*chunkSize)) // the processor follows on by itself
		p, n = s.Advance(p, part), n-part
	}
	return p
}

// WantRoom asks for the pages that are next to be evicted, enough for n bytes.
func (s *Shard) WantRoom(n int) {
	number := s.store.hand.Load() % s.store.pageCount
	for end := min(number+uint64(n/PageSize)+1, s.store.pageCount); number < end; number++ {
		s.Want(s.store.position(0, number), 0, chunkSize)
		mem.Want(&s.wanted, &s.store.pages[number].applied)
	}
}

// WantEnd asks for what Append will need to add to the stream's present page.
func (s *Shard) WantEnd(stream *Stream) { s.Want(stream.last, 0, 1) }

// Fetch starts to load what has been asked for.
func (s *Shard) Fetch() { s.wanted.Fetch() }

// A Lookahead does the same for one user of a Mirror. The zero Lookahead is ready.
type Lookahead struct{ wanted mem.Prefetcher }

// Want asks for what Read or Write will need for the n bytes from p.
func (l *Lookahead) Want(m *Mirror, p Position, n int) {
	if info, bytes := m.locate(p, n); info != nil {
		mem.Want(&l.wanted, info)
		l.wanted.WantBytes(bytes)
	}
}

// Fetch starts to load what has been asked for.
func (l *Lookahead) Fetch() { l.wanted.Fetch() }
