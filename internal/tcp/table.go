package tcp

import (
	"hash/maphash"
	"iter"
	"time"
)

// idleAfter is how long a connection must have been silent to give way to a new one.
const idleAfter = 2 * time.Second

// A Table is a hash table of a fixed size, whose values stay in their places. Each has a timer.
type Table[K comparable, V any] struct {
	agenda
	values  []V
	entries []entry[K]
	buckets []ID
	seed    maphash.Seed

	free, handshakes, flows List // the last two by their last use
}

type entry[K comparable] struct {
	key     K
	chained ID
	inUse   bool
	usedAt  time.Duration
}

// NewTable returns an empty table.
func NewTable[K comparable, V any](size int) Table[K, V] {
	t := Table[K, V]{agenda: newAgenda(size), free: NewList(size), handshakes: NewList(size), flows: NewList(size)}
	t.values, t.entries = make([]V, size+1), make([]entry[K], size+1)
	t.buckets, t.seed = make([]ID, size+1), maphash.MakeSeed()
	for id := range ID(size) {
		t.free.Push(id + 1)
	}
	return t
}

// Len returns how many places are in use.
func (t *Table[K, V]) Len() int { return len(t.values) - 1 - t.free.Len() }

// Full reports whether all are.
func (t *Table[K, V]) Full() bool { return t.free.Len() == 0 }

// At returns the value at a place, or nil if that is not in use.
func (t *Table[K, V]) At(id ID) *V {
	if !t.entries[id].inUse {
		return nil
	}
	return &t.values[id]
}

// KeyAt returns the key at a place that is in use.
func (t *Table[K, V]) KeyAt(id ID) K { return t.entries[id].key }

// link returns the pointer that leads to the key's place, or to zero.
func (t *Table[K, V]) link(key K) *ID {
	at := &t.buckets[maphash.Comparable(t.seed, key)%uint64(len(t.buckets))]
	for *at != 0 && t.entries[*at].key != key {
		at = &t.entries[*at].chained
	}
	return at
}

// Find returns nil if the key is not there.
func (t *Table[K, V]) Find(key K) *V { return t.At(*t.link(key)) }

// Add takes a key that is not there, while the table is not full. The value is as its last user left it.
// It counts as a handshake until Use is called.
func (t *Table[K, V]) Add(now time.Duration, key K) (ID, *V) {
	id := t.free.Pop()
	t.entries[id] = entry[K]{key: key, inUse: true, usedAt: now}
	*t.link(key) = id
	t.handshakes.Push(id)
	return id, &t.values[id]
}

// Use makes a place the last to give way.
func (t *Table[K, V]) Use(now time.Duration, id ID) {
	t.entries[id].usedAt = now
	t.handshakes.Remove(id)
	t.flows.Remove(id)
	t.flows.Push(id)
}

// Retire puts a connection that has ended among the handshakes, which are the first to give way.
func (t *Table[K, V]) Retire(now time.Duration, id ID) {
	t.entries[id].usedAt = now
	t.flows.Remove(id)
	t.handshakes.Remove(id)
	t.handshakes.Push(id)
}

// UsedAt returns when a place was added, or last used.
func (t *Table[K, V]) UsedAt(id ID) time.Duration { return t.entries[id].usedAt }

// Hide frees a place's key for another. The place stays in use.
func (t *Table[K, V]) Hide(id ID) {
	if at := t.link(t.entries[id].key); *at == id {
		*at = t.entries[id].chained
	}
}

// Remove frees a place.
func (t *Table[K, V]) Remove(id ID) {
	t.Hide(id)
	t.entries[id].inUse = false
	t.handshakes.Remove(id)
	t.flows.Remove(id)
	t.ready.Remove(id)
	t.timers.set(id, Never)
	t.free.Push(id)
}

// Next takes the first of those that are awake. It returns nil if none is.
func (t *Table[K, V]) Next() *V { return t.At(t.ready.Pop()) }

// All yields the values in use. The one that is yielded may be removed.
func (t *Table[K, V]) All() iter.Seq[*V] {
	return func(yield func(*V) bool) {
		for id := 1; id < len(t.values) && t.Len() > 0; id++ {
			if t.entries[id].inUse && !yield(&t.values[id]) {
				return
			}
		}
	}
}

// Oldest returns the place for which Use has gone uncalled the longest.
func (t *Table[K, V]) Oldest() ID { return t.flows.First() }

// Victim returns the connection that should give way to a new one, or nil. That is the oldest handshake
// while there are many, as in a flood, and otherwise the idlest connection that can be spared.
func (t *Table[K, V]) Victim(now time.Duration, spare func(*V) bool) *V {
	if t.handshakes.Len() <= t.flows.Len()/8 {
		if v := t.firstSpare(&t.flows, now-idleAfter, spare); v != nil {
			return v
		}
	}
	return t.firstSpare(&t.handshakes, now, spare)
}

// firstSpare sends those that are needed to the back, so that the next search looks at others.
func (t *Table[K, V]) firstSpare(list *List, usedBy time.Duration, spare func(*V) bool) *V {
	const tries = 8
	for range min(list.Len(), tries) {
		id := list.First()
		if t.entries[id].usedAt > usedBy {
			break
		}
		if spare(&t.values[id]) {
			return &t.values[id]
		}
		list.Push(list.Pop())
	}
	return nil
}
