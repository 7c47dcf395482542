package cache

import (
	"math"
	"sync/atomic"

	"refrain/internal/mem"
)

// Bytes that have come from the peer can go back as references to the peer's Store. Only the peer evicts
// there, so it takes out a lease on its own hand. A page cannot be reused until the hand comes round again,
// a lap after the tick that allocated it. The peer asks for the ticks up to some way ahead. This end then stops
// borrowing the pages that expire before that, and grants them once no record under way refers to one.

const noTick = math.MaxUint64

// Share lets the shards borrow from this end's mirror, and makes the store reuse a page only with a Grant.
// It follows each Reset or Suspend, at both ends or at neither.
func (s *Store) Share(m *Mirror) {
	s.mirror = m
	s.granted.Store(0)
}

// Claim returns the tick that the peer's Yield must be given, or zero if the lease reaches far enough.
// Call it twice in a round trip: it looks ahead by what the shard has needed since the last call.
func (s *Shard) Claim() (tick uint64) {
	store := s.store
	ahead := max(8*s.ticks*uint64(len(store.shards)), store.pageCount/8, 8)
	ahead = min(ahead, store.pageCount/2)
	s.ticks = 0
	hand := store.hand.Load()
	flushed := store.tick(store.floor) + store.pageCount // when all pages before the floor have expired
	if store.granted.Load() >= max(hand+ahead, flushed) {
		return 0
	}
	return max(hand+ahead+ahead/4, flushed)
}

// Yield takes the peer's Claim, and returns how much of it the peer's Grant may be given now.
func (s *Store) Yield(tick uint64) (granted uint64) {
	if s.mirror == nil {
		return 0
	}
	// It raises the limit and then reads the pins; a Shard does the reverse, so one of the two sees the other.
	raise(&s.mirror.limit, tick)
	for _, shard := range s.shards {
		tick = min(tick, shard.pinned.Load())
	}
	return tick
}

// Grant lets the store reuse pages at the ticks before the given one.
func (s *Store) Grant(tick uint64) { raise(&s.granted, tick) }

func raise(word *atomic.Uint64, value uint64) {
	for old := word.Load(); old < value && !word.CompareAndSwap(old, value); {
		old = word.Load()
	}
}

// mayTake reports whether the lease covers a tick. A page that has held nothing needs none.
func (s *Store) mayTake(tick uint64) bool {
	return tick < s.granted.Load() || s.pages[tick%s.pageCount].state.Load() == 0
}

func (s *Store) hasLeaseToSpare(tick uint64) bool {
	return tick+max(s.pageCount/64, 4) < s.granted.Load()
}

// Read fills dst from p, within one page, for a record in which the peer has borrowed it.
// It reports false, leaving rubbish in dst, if the page is in another generation.
func (s *Store) Read(dst []byte, p Position) bool {
	p &^= Borrowed
	number, generation := s.page(p), s.generation(p)
	if number >= s.pageCount || generation == 0 || len(dst) > PageSize-p.Offset() {
		return false
	}
	state := &s.pages[number].state
	if state.Load()>>generationShift != generation {
		return false
	}
	copy(dst, s.data[s.address(p):])
	return reload(state)>>generationShift == generation
}

// Link says that the page which starts at first goes on from the byte at last. It is only a hint.
func (m *Mirror) Link(last, first Position) {
	if before, after := m.find(last), m.find(first); before != nil && after != nil {
		setOnce(&before.next, first)
		setOnce(&after.prev, last)
	}
}

// setOnce is not a compare-and-swap, which would wait for the frame's bytes to be written.
func setOnce(link *atomic.Uint64, p Position) {
	if link.Load() == 0 {
		mem.Publish(link, uint64(p))
	}
}

// find returns p's page, or nil if that is in another generation.
func (m *Mirror) find(p Position) *mirrorPage {
	p &^= Borrowed
	if info, _ := m.locate(p, 1); info != nil && info.state.Load()>>1 == m.generation(p) {
		return info
	}
	return nil
}

// expiry returns the first tick at which the peer may reuse p's page.
func (m *Mirror) expiry(p Position) uint64 { return m.tick(p&^Borrowed) + m.pageCount }

func (m *Mirror) isLeased(p Position) bool { return m.expiry(p) >= m.limit.Load() }

func (m *Mirror) view(p Position) (before, from []byte) {
	info := m.find(p)
	if info == nil || !m.isCurrent(info) || !m.isLeased(p) {
		return nil, nil
	}
	return around(m.data[m.address(p.pageStart()):][:PageSize], info.present.Load(), p.Offset())
}

func borrowedLink(link *atomic.Uint64) Position {
	if p := Position(link.Load()); p != 0 {
		return p | Borrowed
	}
	return 0
}

// expandBorrowed is Shard.expand for the mirror, whose generations the lease bounds.
func (s *Store) expandBorrowed(entry uint64) Position {
	m := s.mirror
	if m == nil {
		return 0
	}
	horizon := uint64(m.position(m.limit.Load()/m.pageCount+2, 0))
	return Position(horizon-(horizon-entry)&positionMask) | Borrowed
}

// A pin holds back the lease for some records: none of them borrows a page that expires sooner.
type pin struct{ expiry, lastRecord uint64 }

var noPin = pin{expiry: noTick}

func (s *Shard) borrow(p Position) {
	expiry := s.store.mirror.expiry(p)
	s.newerPin = pin{min(s.newerPin.expiry, expiry), s.record}
	if expiry < s.pinned.Load() {
		s.pinned.Store(expiry)
	}
}

// unpin takes the two pins in turn, so that steady borrowing cannot keep an old one in place.
func (s *Shard) unpin(released uint64) {
	for range 2 {
		if s.olderPin.lastRecord <= released {
			s.olderPin, s.newerPin = s.newerPin, noPin
		}
	}
	mem.Publish(&s.pinned, min(s.olderPin.expiry, s.newerPin.expiry))
}
