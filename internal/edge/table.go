package mrtcp

import "hash/maphash"

// A table is a hash table of a fixed size, whose entries stay in their places.
type table[K comparable, V any] struct {
	entries []entry[K, V]
	buckets []*entry[K, V]
	free    *entry[K, V]
	used    int
	seed    maphash.Seed
}

type entry[K comparable, V any] struct {
	key     K
	value   V
	inUse   bool
	chained *entry[K, V]
}

func newTable[K comparable, V any](size int) table[K, V] {
	t := table[K, V]{entries: make([]entry[K, V], size), buckets: make([]*entry[K, V], size), seed: maphash.MakeSeed()}
	for i := size - 1; i >= 0; i-- {
		t.entries[i].chained = t.free
		t.free = &t.entries[i]
	}
	return t
}

// link returns the pointer that leads to the key's entry, or to nil.
func (t *table[K, V]) link(key K) **entry[K, V] {
	at := &t.buckets[maphash.Comparable(t.seed, key)%uint64(len(t.buckets))]
	for *at != nil && (*at).key != key {
		at = &(*at).chained
	}
	return at
}

func (t *table[K, V]) find(key K) *V {
	if e := *t.link(key); e != nil {
		return &e.value
	}
	return nil
}

// add takes a key that is not there. The value is as its last user left it, or nil if the table is full.
func (t *table[K, V]) add(key K) *V {
	e := t.free
	if e == nil {
		return nil
	}
	t.free = e.chained
	e.key, e.inUse = key, true
	e.chained = nil
	*t.link(key) = e
	t.used++
	return &e.value
}

func (t *table[K, V]) remove(key K) {
	at := t.link(key)
	e := *at
	if e == nil {
		return
	}
	*at = e.chained
	e.inUse, e.chained = false, t.free
	t.free = e
	t.used--
}
