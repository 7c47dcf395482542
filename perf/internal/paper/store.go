package paper

// purgeAfter is how many times its capacity LSA adds between purges.
const purgeAfter = 10

// A store holds chunks by their fingerprints. Those that may be evicted are on a
// list, oldest first; LRU moves a chunk that matches to its end, and LSA takes it off.
type store struct {
	policy   string
	capacity int
	slots    map[uint64]uint32
	entries  []entry // the first is the head of the list
	added    int     // since the last purge
}

type entry struct {
	fingerprint    uint64
	previous, next uint32
}

func newStore(capacity int, policy string) *store {
	return &store{policy: policy, capacity: capacity, slots: map[uint64]uint32{}, entries: make([]entry, 1)}
}

func (s *store) purge() {
	clear(s.slots)
	s.entries, s.added = append(s.entries[:0], entry{}), 0
}

// offer reports whether the chunk is stored, and stores it if not.
func (s *store) offer(fingerprint uint64) bool {
	slot, found := s.slots[fingerprint]
	switch {
	case !found:
		s.add(fingerprint)
	case s.policy == "lru":
		s.unlink(slot)
		s.link(slot)
	case s.policy == "lsa":
		s.unlink(slot)
	}
	return found
}

func (s *store) add(fingerprint uint64) {
	if allEarned := len(s.slots) == s.capacity && s.entries[0].next == 0; allEarned || s.policy == "lsa" && s.added == purgeAfter*s.capacity {
		s.purge()
	}
	slot := uint32(len(s.entries))
	if len(s.slots) < s.capacity {
		s.entries = append(s.entries, entry{})
	} else {
		slot = s.entries[0].next
		s.unlink(slot)
		delete(s.slots, s.entries[slot].fingerprint)
	}
	s.entries[slot].fingerprint, s.slots[fingerprint] = fingerprint, slot
	s.link(slot)
	s.added++
}

func (s *store) link(slot uint32) {
	last := s.entries[0].previous
	s.entries[slot].previous, s.entries[slot].next = last, 0
	s.entries[last].next, s.entries[0].previous = slot, slot
}

// unlink leaves the entry linked to itself, so doing it twice does no harm.
func (s *store) unlink(slot uint32) {
	e := &s.entries[slot]
	s.entries[e.previous].next, s.entries[e.next].previous = e.next, e.previous
	e.previous, e.next = slot, slot
}
