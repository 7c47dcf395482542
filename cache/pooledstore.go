package cache

import (
	"sync/atomic"

	"refrain/internal/mem"
)

// A tenancy is what a Store needs to keep its bytes in a Pool.
type tenancy struct {
	descriptions
	places []place
	spare  []loan // whose bytes were in the pool already

	// A page that lies in two of the pool's is viewed as a copy.
	copied *[PageSize]byte
	copyOf Position
}

// mostSpare covers the pages of a train, which are all taken before the first is filled.
const mostSpare = 16

// A place is where a page's bytes are, and the anchor by which another store can find them.
type place struct {
	extent
	anchorAt uint16
	anchor   uint64 // the greatest key, so that pages which overlap mostly agree on it
}

// NewStore returns an empty store of the pool's size, with one shard.
func (p *Pool) NewStore() (*Store, error) {
	d, err := newDescriptions(p, pageInfoSize, 8, mem.SizeOf[place]())
	if err != nil {
		return nil, err
	}
	s := &Store{region: d.region, index: &p.index, pages: mem.Slice[page](d.tables[0]), most: p.size}
	s.tenancy = &tenancy{descriptions: d, places: mem.Slice[place](d.tables[2]), spare: make([]loan, 0, mostSpare)}
	s.salt = p.salts.Add(1) * 0xd6e8feb86659fd93
	s.shards = []*Shard{{store: s, holds: mem.Slice[atomic.Uint64](d.tables[1]), journal: make(mem.Ring[write], leastJournal)}}
	s.start(p.size)
	return s, nil
}

// lend finds memory for a page that is allocated anew. Its own comes first, so that no peer takes more than its store's size.
func (t *tenancy) lend(number uint64) {
	var l loan
	for last := len(t.spare) - 1; last >= 0 && l == 0; last-- {
		l, t.spare = t.pool.retake(t.spare[last]), t.spare[:last]
	}
	if l == 0 {
		l = t.pool.retake(t.places[number].first)
	}
	if l == 0 {
		l = t.pool.take(0)
	}
	t.places[number] = place{extent: extent{first: l}}
}

func (t *tenancy) has(number uint64) bool { return t.pool.holds(&t.places[number].extent) }

// view returns the bytes of a page that it has.
func (t *tenancy) view(number uint64, start Position) []byte {
	e := &t.places[number].extent
	if e.shift == 0 {
		return t.pool.bytes(e.first)
	}
	if e.second.page() == e.first.page()+1 {
		return t.pool.data[e.first.page()*PageSize+uint64(e.shift):][:PageSize]
	}
	if t.copied == nil {
		t.copied = new([PageSize]byte)
	}
	if t.copyOf != start {
		copy(t.copied[copy(t.copied[:], t.pool.bytes(e.first)[e.shift:]):], t.pool.bytes(e.second))
		t.copyOf = start
	}
	return t.copied[:]
}

// want is Shard.WantAround.
func (t *tenancy) want(wanted *mem.Prefetcher, number uint64, offset int) {
	e := &t.places[number].extent
	l, at := e.first, offset+int(e.shift)
	if at >= PageSize {
		l, at = e.second, at-PageSize
	}
	mem.Want(wanted, &t.pool.pages[l.page()])
	mem.Want(wanted, &t.pool.bytes(l)[at])
}

func (t *tenancy) credit(number uint64, n int) {
	e := &t.places[number].extent
	t.pool.addCredit(e.first, n)
	if e.shift != 0 {
		t.pool.addCredit(e.second, n)
	}
}

func (t *tenancy) noteAnchor(number uint64, offset int, key uint64) {
	if p := &t.places[number]; key*spread > p.anchor*spread {
		p.anchor, p.anchorAt = key, uint16(offset)
	}
}

func (s *Store) fillPooled(at Position, data []byte, cold bool) {
	t, number := s.tenancy, s.page(at)
	own := &t.places[number]
	if !t.pool.write(own.first, at.Offset(), data, cold) || at.Offset()+len(data) < PageSize {
		return
	}
	var before *extent
	if prev := Position(s.pages[number].prev.Load()); prev != 0 && t.has(s.page(prev)) {
		before = &t.places[s.page(prev)].extent
	}
	if !t.share(own, before) {
		t.offer(own, before)
	}
}

// share moves a full page to bytes that the pool has already, if it finds them: after those of the page before, or by its anchor.
func (t *tenancy) share(own *place, before *extent) bool {
	pool := t.pool
	try := func(address uint64) bool {
		e, same := pool.share(address, pool.bytes(own.first))
		if !same || !pool.lasts(own.first) {
			return false
		}
		if len(t.spare) < cap(t.spare) {
			t.spare = append(t.spare, own.first)
		}
		own.extent = e
		pool.shared.Add(PageSize)
		return true
	}
	if before != nil && try(pool.after(before)) {
		return true
	}
	for _, address := range pool.index.find(own.anchor) {
		if address != 0 && own.anchor != 0 && try(pool.before(address, int(own.anchorAt))) {
			return true
		}
	}
	return false
}

// offer lets other stores find a full page.
func (t *tenancy) offer(own *place, before *extent) {
	pool, generation := t.pool, uint64(own.first)&^loanPageMask
	info := &pool.pages[own.first.page()]
	if !info.state.CompareAndSwap(generation, generation|complete) {
		return
	}
	if before != nil && before.shift == 0 {
		setOnce(&pool.pages[before.first.page()].next, Position(own.first.address()))
		mem.Publish(&info.prev, before.first.address())
	}
	if own.anchor != 0 {
		pool.index.add(own.anchor, Position(own.first.address())+Position(own.anchorAt))
	}
}

// Described returns the memory that a pool's store takes besides its pages.
func (s *Store) Described() int { return s.tenancy.bytes }

// Shed has a pool's store free so much of that. It forgets first what the pool has evicted, and then what is oldest.
func (s *Store) Shed(bytes int) {
	t := s.tenancy
	goal := t.bytes - bytes
	for _, spareLive := range [...]bool{true, false} {
		for group := range t.from(s.hand.Load() % s.pageCount) {
			if (spareLive || t.bytes > goal) && s.mayForget(group, spareLive) {
				t.forget(group)
			}
		}
	}
	t.giveBack()
}

func (s *Store) mayForget(group int, spareLive bool) bool {
	for number := uint64(group) * groupPages; number < uint64(group+1)*groupPages; number++ {
		if s.held(number) || spareLive && s.tenancy.has(number) {
			return false
		}
	}
	return true
}

// Trim has the shard of a pool's store give up the memory that is not in use, and returns what is left.
func (s *Shard) Trim() (bytes int) {
	s.journal.Shrink(leastJournal, s.tail-s.head, s.tail)
	s.store.tenancy.copied, s.store.tenancy.copyOf = nil, 0
	return s.journal.Bytes()
}
