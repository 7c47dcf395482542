package cache

import "refrain/internal/mem"

// Nothing here changes a result. A store is far larger than the processor's caches
// and its TLB, so callers say what they will want, and then have it fetched at once.

// WantKey asks for what Lookup and Index will need for key.
func (s *Shard) WantKey(key uint64) {
	b, _ := s.store.index.bucket(key ^ s.store.salt)
	mem.Want(&s.wanted, b)
}

// WantAround asks for what View will need to compare a few dozen bytes on each side of p.
func (s *Shard) WantAround(p Position) {
	if number := s.store.page(p); number < s.store.pageCount {
		at, data := int(s.store.address(p)), s.store.data
		if m := s.store.mirror; p >= Borrowed && m != nil {
			data = m.data
			mem.Want(&s.wanted, &m.pages[number])
		} else {
			mem.Want(&s.wanted, &s.store.pages[number])
		}
		if t := s.store.tenancy; t != nil {
			t.want(&s.wanted, number, p.Offset())
			return
		}
		mem.Want(&s.wanted, &data[max(at-chunkSize/2, 0)])
		mem.Want(&s.wanted, &data[min(at+chunkSize/2, len(data)-1)])
	}
}

// WantStream asks for the n bytes from p on, across pages, and returns the position after them or zero.
func (s *Shard) WantStream(p Position, n int) Position {
	for n > 0 && p != 0 && s.store.page(p) < s.store.pageCount {
		part := min(n, PageSize-p.Offset())
		s.WantAround(p + Position(min(part-1, chunkSize/2))) // the processor follows on by itself
		p, n = s.Advance(p, part), n-part
	}
	return p
}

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
