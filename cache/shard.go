package cache

import (
	"math/bits"
	"sync/atomic"

	"refrain/internal/mem"
)

// journalSize bounds the writes that await a verdict: about 120 ms of full frames at 10 Gbit/s.
const journalSize = 1 << 17

// A Shard is one lane's access to a Store. The lane numbers its records from 1,
// and tells the shard what became of them with Judge and Release.
type Shard struct {
	store *Store
	id    uint64

	// holds has, for each page, the last record that read or wrote it. The page is
	// not reused before that record is released.
	holds []atomic.Uint64

	record  uint64
	trusted bool

	journal    []write
	head, tail uint64

	_        [64]byte
	released atomic.Uint64
	_        [64]byte
}

type write struct {
	record uint64
	at     Position
	n      int
}

func newShard(store *Store, id int, holds []atomic.Uint64) *Shard {
	return &Shard{store: store, id: uint64(id), holds: holds, journal: make([]write, min(journalSize, len(holds)*chunksPerPage))}
}

func (s *Shard) reset() {
	s.record, s.head, s.tail = 0, 0, 0
	s.released.Store(0)
}

// Begin starts the next record and returns its number. If trusted, the record may
// also read what this shard has written and the mirror has not confirmed yet.
func (s *Shard) Begin(trusted bool) uint64 {
	s.record++
	s.trusted = trusted
	return s.record
}

// hold keeps p's page for the current record. It returns nil if p is no longer stored.
func (s *Shard) hold(p Position) (info *page, own bool) {
	store := s.store
	number := store.page(p)
	if p < store.floor || number >= store.pageCount {
		return nil, false
	}
	info = &store.pages[number]
	state := info.state.Load()
	if state>>generationShift != store.generation(p) || state&(evicting|forgotten) != 0 {
		return nil, false
	}
	if s.holds[number].Load() != s.record {
		s.holds[number].Store(s.record)
		if info.state.Load() != state {
			return nil, false
		}
	}
	return info, uint8(state>>ownerShift) == uint8(s.id)
}

// Prefetch starts to load what View will need for p.
func (s *Shard) Prefetch(p Position) {
	if number := s.store.page(p); number < s.store.pageCount {
		mem.Prefetch(&s.store.data[s.store.address(p)])
		mem.Prefetch(&s.store.pages[number])
		mem.Prefetch(&s.holds[number])
	}
}

// View returns the bytes of p's page that the current record may refer to: those
// just before p, and those from p on. Both are empty if it may not refer to p.
func (s *Shard) View(p Position) (before, from []byte) {
	info, own := s.hold(p)
	if info == nil {
		return nil, nil
	}
	usable := info.confirmed.Load()
	if own && s.trusted {
		usable |= info.written &^ info.lost
	}
	offset := p.Offset()
	chunk := offset / chunkSize
	ahead := bits.TrailingZeros64(^(usable >> chunk))
	if ahead == 0 {
		return nil, nil
	}
	behind := bits.LeadingZeros64(^(usable << (chunksPerPage - 1 - chunk))) - 1
	page := s.store.data[s.store.address(p.pageStart()):][:PageSize]
	return page[(chunk-behind)*chunkSize : offset], page[offset : (chunk+ahead)*chunkSize]
}

// Advance returns the position n bytes after p in the stream that wrote it, or zero
// if that is unknown. The n bytes must lie within p's page.
func (s *Shard) Advance(p Position, n int) Position {
	if p.Offset()+n < PageSize {
		return p + Position(n)
	}
	return Position(s.store.pages[s.store.page(p)].next.Load())
}

// Previous returns the position of the byte before p in the stream that wrote it, or zero.
func (s *Shard) Previous(p Position) Position {
	if p.Offset() > 0 {
		return p - 1
	}
	return Position(s.store.pages[s.store.page(p)].prev.Load())
}

// Credit notes that a reference to p saved n bytes.
func (s *Shard) Credit(p Position, n int) {
	// Two shards may lose each other's credit here, which costs less than adding atomically.
	if credit := &s.store.pages[s.store.page(p)].credit; credit.Load() < creditCap {
		credit.Store(credit.Load() + uint64(n))
	}
}

// A Stream is a place to append to. Bytes that follow each other in a flow should
// go to one stream, so that a match can grow across them. The zero Stream is ready.
type Stream struct {
	last Position // of the last byte written
}

// Append stores as much of data, which is not empty, as fits in the stream's page,
// and returns where and how much. It stores nothing if no page is free.
func (s *Shard) Append(stream *Stream, data []byte) (at Position, n int) {
	if s.tail-s.head == uint64(len(s.journal)) {
		return 0, 0
	}
	at = stream.last + 1
	info, _ := s.hold(stream.last)
	if info == nil || at.Offset() == 0 {
		full := info
		at = s.store.allocate(s.id)
		if info, _ = s.hold(at); info == nil {
			return 0, 0
		}
		if full == nil {
			stream.last = 0
		} else {
			full.next.Store(uint64(at))
		}
		info.prev.Store(uint64(stream.last))
	}
	n = copy(s.store.data[s.store.address(at):][:PageSize-at.Offset()], data)
	info.written = 1<<((at.Offset()+n)/chunkSize) - 1
	stream.last = at + Position(n-1)
	s.journal[s.tail%uint64(len(s.journal))] = write{s.record, at, n}
	s.tail++
	return at, n
}

// Judge says whether the mirror applied the records up to and including last
// that have had no verdict yet.
func (s *Shard) Judge(last uint64, applied bool) {
	for ; s.head < s.tail; s.head++ {
		w := &s.journal[s.head%uint64(len(s.journal))]
		if w.record > last {
			return
		}
		// The page is still held, so it is in the generation that was written.
		info := &s.store.pages[s.store.page(w.at)]
		if applied {
			info.confirmed.Or(info.applied.add(w.at.Offset(), w.n))
		} else {
			info.lost |= chunksTouched(w.at.Offset(), w.n)
		}
	}
}

// Release says that the mirror has finished with the records up to and including
// last, or never will. Those that had no verdict count as lost.
func (s *Shard) Release(last uint64) {
	s.Judge(last, false)
	s.released.Store(last)
}

// Forget stops all use of p's page, whose copy in the mirror is damaged.
func (s *Shard) Forget(p Position) {
	if number := s.store.page(p); number < s.store.pageCount {
		state := &s.store.pages[number].state
		if old := state.Load(); old>>generationShift == s.store.generation(p) && old&evicting == 0 {
			state.CompareAndSwap(old, old|forgotten)
		}
	}
}
