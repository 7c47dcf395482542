package cache

import (
	"math/bits"
	"sync/atomic"

	"refrain/internal/mem"
)

// journalSize bounds the writes that await a verdict: about 120 ms of full frames at 10 Gbit/s.
const journalSize, leastJournal = 1 << 17, 32

// A Shard is one lane's access to a Store. The lane numbers its records from 1,
// and tells the shard what became of them with Judge and Release.
type Shard struct {
	store *Store
	id    uint64

	// holds has, for each page, the last record that read or wrote it. The page is
	// not reused before that record is released.
	holds []atomic.Uint64

	floor     Position // the mirror has dropped all before it
	record    uint64
	trusted   bool
	withholds bool
	referred  []Position
	streamed  bool   // since the last verdict
	unsettled bool   // a page is newly held
	horizon   uint64 // above every position in the index
	wanted    mem.Prefetcher

	ticks              uint64 // of the hand that it has needed since the last Claim
	olderPin, newerPin pin

	journal    mem.Ring[write]
	head, tail uint64

	_        [64]byte
	released atomic.Uint64
	pinned   atomic.Uint64 // the lesser of the pins
	_        [64]byte
}

type write struct {
	record uint64
	at     Position
	n      int
}

func newShard(store *Store, id int, holds []atomic.Uint64) *Shard {
	// A small store is full long before a full journal would be, unless its writes are tiny.
	writes := min(len(holds)*chunksPerPage, max(len(holds)*4, journalSize/8))
	return &Shard{
		store: store, id: uint64(id), holds: holds, referred: make([]Position, 0, 512),
		journal: make(mem.Ring[write], min(journalSize, 1<<bits.Len(uint(writes)))),
	}
}

func (s *Shard) reset() {
	s.floor = 0
	s.record = 0
	s.head = 0
	s.tail = 0
	s.released.Store(0)
	s.olderPin, s.newerPin = noPin, noPin
	s.pinned.Store(noTick)
}

// Begin starts the next record and returns its number. If trusted, the record may
// also read what this shard has written and the mirror has not confirmed yet.
func (s *Shard) Begin(trusted bool) uint64 {
	s.record++
	s.trusted, s.horizon = trusted, uint64(s.store.position(s.store.lap.Load()+2, 0))
	return s.record
}

// find returns p's page and its state, or nil if p is no longer stored.
func (s *Shard) find(p Position) (info *page, state uint64) {
	store := s.store
	number := store.page(p)
	if p < max(store.floor, s.floor) || number >= uint64(len(store.pages)) {
		return nil, 0
	}
	info = &store.pages[number]
	if state = info.state.Load(); state>>generationShift != store.generation(p) || state&(evicting|forgotten) != 0 {
		return nil, 0
	}
	if store.tenancy != nil && !store.tenancy.has(number) {
		return nil, 0
	}
	return info, state
}

// hold keeps p's page for the current record, if find still gives it after settle.
func (s *Shard) hold(p Position) {
	hold := &s.holds[s.store.page(p)]
	s.unsettled = s.unsettled || hold.Load() <= s.released.Load()
	mem.Publish(hold, s.record)
}

// settle makes new holds visible to the other shards.
func (s *Shard) settle() {
	if s.unsettled && len(s.store.shards) > 1 {
		mem.Fence()
	}
	s.unsettled = false
}

// View returns the bytes of p's page that the current record may refer to: those
// just before p, and those from p on. Both are empty if it may not refer to p.
// Another shard may overwrite them at any time, until Refer and Secure.
func (s *Shard) View(p Position) (before, from []byte) {
	if p >= Borrowed && s.store.mirror != nil {
		return s.store.mirror.view(p)
	}
	info, state := s.find(p)
	if info == nil {
		return nil, nil
	}
	usable := info.confirmed.Load()
	if s.trusted && uint8(state>>ownerShift) == uint8(s.id) {
		usable |= info.written &^ info.lost
	}
	if t := s.store.tenancy; t != nil {
		return around(t.view(s.store.page(p), p.pageStart()), usable, p.Offset())
	}
	return around(s.store.data[s.store.address(p.pageStart()):][:PageSize], usable, p.Offset())
}

// Advance returns the position n bytes after p in the stream that wrote it, or zero
// if that is unknown. The n bytes must lie within p's page.
func (s *Shard) Advance(p Position, n int) Position {
	if p.Offset()+n < PageSize {
		return p + Position(n)
	}
	if p >= Borrowed {
		return borrowedLink(&s.store.mirror.pages[s.store.page(p)].next)
	}
	return Position(s.store.pages[s.store.page(p)].next.Load())
}

// Previous returns the position of the byte before p in the stream that wrote it, or zero.
func (s *Shard) Previous(p Position) Position {
	if p.Offset() > 0 {
		return p - 1
	}
	if p >= Borrowed {
		return borrowedLink(&s.store.mirror.pages[s.store.page(p)].prev)
	}
	return Position(s.store.pages[s.store.page(p)].prev.Load())
}

// Refer says that the current record refers to n bytes from p, which View has shown.
func (s *Shard) Refer(p Position, n int) {
	s.referred = append(s.referred, p)
	if p >= Borrowed {
		s.borrow(p)
		return
	}
	s.hold(p)
	// Two shards may lose each other's credit here, which costs less than adding atomically.
	info := &s.store.pages[s.store.page(p)]
	credit := info.credit.Load()
	if credit < creditCap {
		mem.Publish(&info.credit, credit+uint64(n))
	}
	if t := s.store.tenancy; t != nil && (credit >= PageSize || info.state.Load()&recalled == 0) {
		t.credit(s.store.page(p), n)
	}
}

// Secure reports whether all that was given to Refer is still as View showed it. If
// so, it stays until the current record is released.
func (s *Shard) Secure() bool {
	s.settle()
	referred := s.referred
	s.referred = referred[:0]
	for _, p := range referred {
		if info, _ := s.find(p); info == nil && (p < Borrowed || !s.store.mirror.isLeased(p)) {
			return false
		}
	}
	return true
}

// keep holds p's page and returns it, or nil if p is no longer stored.
func (s *Shard) keep(p Position) *page {
	if p == 0 || s.store.page(p) >= s.store.pageCount {
		return nil
	}
	s.hold(p)
	s.settle()
	info, _ := s.find(p)
	return info
}

// A Stream is a place to append to. Bytes that follow each other in a flow should
// go to one stream, so that a match can grow across them. The zero Stream is ready.
type Stream struct {
	// Cold says that what is appended next will not be read soon, and need not pass through the processor's caches.
	Cold bool
	last Position // of the last byte written
}

// Append stores as much of data, which is not empty, as fits in the stream's page,
// and returns where and how much. It stores nothing if no page is free.
func (s *Shard) Append(stream *Stream, data []byte) (at Position, n int) {
	at, n = s.Place(stream, len(data))
	if n > 0 {
		s.Fill(stream, at, data[:n])
	}
	return at, n
}

// Fill writes the bytes that Place has made room for.
func (s *Shard) Fill(stream *Stream, at Position, data []byte) {
	if s.store.tenancy != nil {
		s.store.fillPooled(at, data, stream.Cold)
		return
	}
	room := s.store.data[s.store.address(at):]
	if stream.Cold {
		mem.Stream(room, data)
		s.streamed = true
	} else {
		copy(room, data)
	}
}

// Place is Append without the bytes, for which Fill must follow before any View. Taking
// a page waits for all earlier writes, so a long run is best placed whole and then filled.
func (s *Shard) Place(stream *Stream, size int) (at Position, n int) {
	if s.tail-s.head == s.journal.Size() && (s.store.tenancy == nil || !s.journal.Grow(nil, journalSize, s.tail)) {
		return 0, 0
	}
	at = stream.last + 1
	info := s.keep(stream.last)
	if info == nil || at.Offset() == 0 {
		full := info
		at = s.store.allocate(s)
		if info = s.keep(at); info == nil {
			return 0, 0
		}
		if full == nil {
			stream.last = 0
		} else {
			mem.Publish(&full.next, uint64(at))
		}
		mem.Publish(&info.prev, uint64(stream.last))
	}
	n = min(size, PageSize-at.Offset())
	if !s.withholds {
		info.written = chunksBefore(at.Offset() + n)
	}
	stream.last = at + Position(n-1)
	*s.journal.At(s.tail) = write{s.record, at, n}
	s.tail++
	return at, n
}

// Withhold keeps the current record from viewing what it appends itself, until it is called again with false.
func (s *Shard) Withhold(on bool) {
	s.withholds = on
	for i := s.tail; !on && i > s.head; i-- {
		w := s.journal.At(i - 1)
		if w.record != s.record {
			break
		}
		s.store.pages[s.store.page(w.at)].written |= chunksBefore(w.at.Offset() + w.n)
	}
}

// Judge says whether the mirror applied the records up to and including last
// that have had no verdict yet.
func (s *Shard) Judge(last uint64, applied bool) {
	if s.streamed {
		mem.Drain() // before another shard may read it, or reuse its page
		s.streamed = false
	}
	for ; s.head < s.tail; s.head++ {
		w := s.journal.At(s.head)
		if w.record > last {
			return
		}
		// The page is still held, so it is in the generation that was written.
		info := &s.store.pages[s.store.page(w.at)]
		if applied {
			mem.Publish(&info.confirmed, info.confirmed.Load()|info.applied.add(w.at.Offset(), w.n))
		} else {
			info.lost |= chunksTouched(w.at.Offset(), w.n)
		}
	}
}

// Release says that the mirror has finished with the records up to and including
// last, or never will. Those that had no verdict count as lost.
func (s *Shard) Release(last uint64) {
	s.Judge(last, false)
	mem.Publish(&s.released, last)
	if s.pinned.Load() != noTick {
		s.unpin(last)
	}
}

// Withdraw stops all use of what lies before a position, for a Mirror that wants to Drop it.
// It returns the last record that may still use it.
func (s *Shard) Withdraw(end Position) (record uint64) {
	hand := s.store.hand.Load()
	s.floor = max(s.floor, min(end, s.store.position(hand/s.store.pageCount, hand%s.store.pageCount)))
	return s.record
}

// Forget stops all use of p's page, whose two copies differ.
func (s *Shard) Forget(p Position) {
	if m := s.store.mirror; p >= Borrowed && m != nil {
		if info := m.find(p); info != nil {
			info.era.Store(0)
		}
		return
	}
	if number := s.store.page(p); number < s.store.pageCount {
		state := &s.store.pages[number].state
		if old := state.Load(); old>>generationShift == s.store.generation(p) && old&evicting == 0 {
			state.CompareAndSwap(old, old|forgotten)
		}
	}
}
