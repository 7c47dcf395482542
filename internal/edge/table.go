package edge

import "hash/maphash"

// A Table is a hash table of a fixed size, whose entries stay in their places.
type Table[K comparable, V any] struct {
	Entries []Entry[K, V]
	buckets []*Entry[K, V]
	free    *Entry[K, V]
	Used    int
	seed    maphash.Seed
}

// An Entry is a place in a Table.
type Entry[K comparable, V any] struct {
	Key     K
	Value   V
	InUse   bool
	chained *Entry[K, V]
}

// NewTable returns an empty table.
func NewTable[K comparable, V any](size int) Table[K, V] {
	t := Table[K, V]{Entries: make([]Entry[K, V], size), buckets: make([]*Entry[K, V], size), seed: maphash.MakeSeed()}
	for i := size - 1; i >= 0; i-- {
		t.Entries[i].chained = t.free
		t.free = &t.Entries[i]
	}
	return t
}

// link returns the pointer that leads to the key's entry, or to nil.
func (t *Table[K, V]) link(key K) **Entry[K, V] {
	at := &t.buckets[maphash.Comparable(t.seed, key)%uint64(len(t.buckets))]
	for *at != nil && (*at).Key != key {
		at = &(*at).chained
	}
	return at
}

// Full reports whether Add would return nil.
func (t *Table[K, V]) Full() bool { return t.free == nil }

// Find returns nil if the key is not there.
func (t *Table[K, V]) Find(key K) *V {
	if e := *t.link(key); e != nil {
		return &e.Value
	}
	return nil
}

// Add takes a key that is not there. The value is as its last user left it, or nil if the table is full.
func (t *Table[K, V]) Add(key K) *V {
	e := t.free
	if e == nil {
		return nil
	}
	t.free = e.chained
	e.Key, e.InUse = key, true
	e.chained = nil
	*t.link(key) = e
	t.Used++
	return &e.Value
}

// Remove takes a key that need not be there.
func (t *Table[K, V]) Remove(key K) {
	at := t.link(key)
	e := *at
	if e == nil {
		return
	}
	*at = e.chained
	e.InUse, e.chained = false, t.free
	t.free = e
	t.Used--
}
