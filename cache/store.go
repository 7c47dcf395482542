package cache

import (
	"sync/atomic"

	"refrain/internal/mem"
)

// A Policy decides which page makes room for new bytes.
type Policy uint32

const (
	// LSA (least savings with aging) spares a page that has saved enough and halves its credit.
	LSA Policy = iota
	// FIFO evicts the oldest page.
	FIFO
)

const (
	spareAbove = 3 * PageSize / 16 // credit that spares a page
	creditCap  = 16 * PageSize
	maxSweep   = 256 // pages that one search for room may look at
)

// A page's state is its generation, its owner and some flags.
const (
	evicting        = 1 << iota // a shard is checking whether it may reuse the page
	forgotten                   // the mirror's copy is not to be trusted
	recalled                    // from a disk
	awaited                     // a count, of the laps that a recalled page is spared before its first use
	ownerShift      = 8
	generationShift = 16
)

// page describes PageSize bytes of a Store in two cache lines.
type page struct {
	state      atomic.Uint64
	confirmed  atomic.Uint64 // chunks that the mirror is known to have
	next, prev atomic.Uint64 // positions of the neighbouring pages of the same stream
	credit     atomic.Uint64 // bytes saved, aged
	suspended  atomic.Uint64 // chunks that the mirror had in an earlier epoch

	// Only the owner uses the rest.
	written uint64 // complete chunks
	lost    uint64 // chunks that the mirror will never have
	applied tally
}

const pageInfoSize = 128

// A Store is the sending end's memory.
type Store struct {
	layout
	region *mem.Region
	data   []byte
	pages  []page
	index  *index
	shards []*Shard

	most     int // the size that it was made with
	resident int // of the data, as far as Grow knows

	// These are for the store of a Pool, which has no data or index of its own.
	tenancy *tenancy
	salt    uint64

	floor  Position // everything before it has been flushed
	policy atomic.Uint32
	lap    atomic.Uint64 // no generation is more than one above it

	mirror  *Mirror       // of this end, if it is shared
	granted atomic.Uint64 // the lease reaches up to this tick

	_    [64]byte      // keeps what every allocation writes off the line that every look-up reads
	hand atomic.Uint64 // pages passed: the laps are the generation, and the rest the page
	used atomic.Int64
}

// NewStore returns an empty store of size bytes with the given number of shards.
// Its index and bookkeeping take about 28% more.
func NewStore(size, shards int) (*Store, error) {
	if err := checkSize(size); err != nil {
		return nil, err
	}
	pages := size / PageSize
	indexSize := pages * PageSize / bytesPerBucket * bucketSize
	region, err := mem.Map(pages*(PageSize+pageInfoSize+8*shards) + indexSize)
	if err != nil {
		return nil, err
	}
	rest := region.Bytes
	take := func(n int) (part []byte) {
		part, rest = rest[:n], rest[n:]
		return part
	}
	s := &Store{region: region, data: take(pages * PageSize), index: new(index), most: pages * PageSize}
	s.index.init(take(indexSize))
	s.pages = mem.Slice[page](take(pages * pageInfoSize))
	for id := range shards {
		s.shards = append(s.shards, newShard(s, id, mem.Slice[atomic.Uint64](take(8*pages))))
	}
	s.start(size)
	return s, nil
}

// Shard returns shard i.
func (s *Store) Shard(i int) *Shard { return s.shards[i] }

// SetPolicy takes effect at the next eviction. The default is LSA.
func (s *Store) SetPolicy(p Policy) { s.policy.Store(uint32(p)) }

// Fill returns the bytes in pages that hold something, and the size in use.
func (s *Store) Fill() (used, size int) {
	return int(s.used.Load()) * PageSize, int(s.pageCount) * PageSize
}

// Populate makes the store's memory resident.
func (s *Store) Populate() {
	s.region.Populate()
	s.PopulateIndex()
}

// PopulateIndex does that for all but the pages, which are touched one after another.
func (s *Store) PopulateIndex() {
	mem.Populate(s.region.Bytes[len(s.data):])
	for _, shard := range s.shards {
		mem.Touch(shard.journal)
	}
}

// Close frees the store's memory.
func (s *Store) Close() {
	if s.tenancy != nil {
		s.tenancy.count(-s.tenancy.bytes)
	}
	s.region.Free()
}

// Reset starts afresh with an empty mirror of size bytes, at most the store's own.
// The index may stay: it only ever offers candidates.
func (s *Store) Reset(size int) {
	if s.tenancy != nil {
		s.tenancy.forgetAll()
		s.tenancy.copyOf = 0
	} else if s.hand.Load() > s.pageCount {
		clear(s.pages)
		for _, shard := range s.shards {
			clear(shard.holds)
		}
	}
	s.start(min(max(size, MinSize), s.most))
}

func (s *Store) start(size int) {
	s.layout = newLayout(size)
	s.hand.Store(0)
	s.Flush()
	s.beginEpoch()
}

func (s *Store) beginEpoch() {
	s.mirror = nil
	s.granted.Store(noTick)
	for _, shard := range s.shards {
		shard.reset()
	}
}

// Flush makes everything stored so far unusable. The mirror need not be told,
// and records on their way to it stay valid.
func (s *Store) Flush() {
	lap := s.hand.Load()/s.pageCount + 1
	s.hand.Store(lap * s.pageCount)
	s.lap.Store(lap)
	s.floor = s.position(lap, 0)
	s.used.Store(0)
}

// allocate evicts a page and gives it to owner. It returns zero if it finds none free.
func (s *Store) allocate(owner *Shard) Position {
	lsa := Policy(s.policy.Load()) == LSA
	for looked := range maxSweep {
		owner.ticks++
		if !s.mayTake(s.hand.Load()) {
			return 0
		}
		tick := s.hand.Add(1) - 1
		generation, number := tick/s.pageCount, tick%s.pageCount
		if number == 0 {
			s.lap.Store(generation)
		}
		if s.tenancy != nil && !s.tenancy.take(number) {
			continue
		}
		p := &s.pages[number]
		state := p.state.Load()
		old := state >> generationShift
		if state&evicting != 0 || old >= generation || state != 0 && tick >= s.granted.Load() {
			continue
		}
		live := s.position(old, number) >= max(s.floor, owner.floor) && (s.tenancy == nil || s.tenancy.has(number))
		// In the second half of the sweep, or at the end of the lease, credit is no excuse: new data must get in.
		if credit := p.credit.Load(); lsa && live && credit > earnedAbove(state) && state&forgotten == 0 && looked < maxSweep/2 && s.hasLeaseToSpare(tick) {
			mem.Publish(&p.credit, credit/2)
			continue
		}
		if state/awaited%RecalledLaps > 0 && live && p.credit.Load() == 0 && looked < maxSweep/2 && s.hasLeaseToSpare(tick) {
			p.state.CompareAndSwap(state, state-awaited)
			continue
		}
		if !s.seize(number, state) {
			continue
		}
		if s.position(old, number) < s.floor || p.suspended.Load() != 0 {
			s.used.Add(1)
		}
		mem.Publish(&p.confirmed, 0)
		mem.Publish(&p.suspended, 0)
		mem.Publish(&p.next, 0)
		mem.Publish(&p.credit, 0)
		p.written = 0
		p.lost = 0
		p.applied = tally{}
		if s.tenancy != nil {
			s.tenancy.lend(number)
		}
		mem.Publish(&p.state, generation<<generationShift|owner.id<<ownerShift)
		return s.position(generation, number)
	}
	return 0
}

// earnedAbove leaves out the use for which a page was recalled. Or a long repeat would fill the store with
// pages that are spared, and the hand would race round to those that have been read ahead.
func earnedAbove(state uint64) uint64 {
	if state&recalled != 0 {
		return spareAbove + PageSize
	}
	return spareAbove
}

// seize marks a page as evicting unless a shard holds it. It writes the state and
// then reads the holds; a Shard does the reverse, so one of the two sees the other.
func (s *Store) seize(number, state uint64) bool {
	p := &s.pages[number]
	if s.held(number) || !p.state.CompareAndSwap(state, state|evicting) {
		return false
	}
	if s.held(number) {
		p.state.Store(state)
		return false
	}
	return true
}

func (s *Store) held(number uint64) bool {
	for _, shard := range s.shards {
		// In this order, because a hold may be renewed, unfenced, until its record is released.
		if released := shard.released.Load(); shard.holds[number].Load() > released {
			return true
		}
	}
	return false
}
