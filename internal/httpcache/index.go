package httpcache

import (
	"hash/maphash"
	"iter"
	"net/http"
	"time"
	"unique"

	"refrain/internal/httpcache/intercept"
)

const (
	// maxObjects is the most that a cache holds, however small they are.
	maxObjects  = 1 << 20
	maxVariants = 8
	// maxCopies bounds the objects for one URL, from all of its host's addresses.
	maxCopies  = 256
	urlBuckets = 1 << 18
	maxVary    = 128 // bytes of field names
	// fileGrain is what a file system rounds sizes up to.
	fileGrain = 4096
)

// A ref names one version of an object, and its file.
type ref struct {
	name  intercept.Name
	nonce uint64
}

// An entry is what is known of an object without reading it.
type entry struct {
	ref
	vary          unique.Handle[string]
	variant       uint64
	size          int64
	born, expires uint32 // in Unix seconds, rounded so that the object itself has the last word
	url           urlKey
	version       version
	validates     bool
	missing       bool // it says that there is no such thing
	stated        bool // its lifetime, so that it may answer a request that is not anonymous
	authorized    bool // it may answer a request that is

	older, newer *entry
	sibling      *entry // another variant
	nextByURL    *entry // in its bucket
}

func unixSeconds(t time.Time) uint32 { return uint32(min(max(t.Unix(), 1), forever-1)) }

const forever = 1<<32 - 1

func newEntry(o *object, nonce uint64) *entry {
	e := &entry{ref: ref{o.Name, nonce}, vary: unique.Make(varyOf(o.Header)), variant: o.Variant}
	e.url, e.missing = keyOf(o.URL), o.Status == http.StatusNotFound || o.Status == http.StatusGone
	e.size = footprint(o.Size + int64(o.headerSize()))
	e.update(o)
	return e
}

func (e *entry) update(o *object) {
	e.born, e.expires = unixSeconds(o.Born.Add(time.Second)), unixSeconds(o.expires().Add(time.Second))
	e.validates = o.validators() != ""
	e.authorized, e.stated = sharesAuthorized(o.Header), statesLifetime(o.Header)
	e.version = versionOf(o.Header)
}

func (e *entry) freshFor(r *request, now time.Time) bool {
	born := min(int64(e.born), now.Unix())
	return e.stated && r.takes(time.Unix(born, 0), time.Unix(int64(e.expires), 0), now)
}

// footprint allows for the checksums and the rest of the trailer.
func footprint(size int64) int64 {
	return (size + size/blockSize*sumSize + 512 + fileGrain - 1) / fileGrain * fileGrain
}

// An index is the entries, by name and in order of use.
type index struct {
	capacity       int64
	used           int64 // reserved bytes included
	count          int
	byName         map[intercept.Name]*entry
	byURL          []*entry
	oldest, newest *entry
	removed        func(*entry)
}

func newIndex(capacity int64, removed func(*entry)) index {
	return index{capacity: capacity, byName: map[intercept.Name]*entry{}, byURL: make([]*entry, urlBuckets), removed: removed}
}

func (x *index) variants(name intercept.Name) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for e := x.byName[name]; e != nil; {
			next := e.sibling
			if !yield(e) {
				return
			}
			e = next
		}
	}
}

func (x *index) bucket(url urlKey) **entry { return &x.byURL[maphash.Comparable(seed, url)%urlBuckets] }

// copies yields the entries for a URL, the newest first. The one that is yielded may be removed.
func (x *index) copies(url urlKey) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for e := *x.bucket(url); e != nil; {
			next := e.nextByURL
			if e.url == url && !yield(e) {
				return
			}
			e = next
		}
	}
}

// find returns the newest variant for a request's fields, or nil.
func (x *index) find(name intercept.Name, header http.Header) *entry {
	for e := range x.variants(name) {
		if e.variant == variantOf(header, e.vary.Value()) {
			return e
		}
	}
	return nil
}

func (x *index) lookup(r ref) *entry {
	for e := range x.variants(r.name) {
		if e.ref == r {
			return e
		}
	}
	return nil
}

// add replaces the same variant, and makes room.
func (x *index) add(e *entry) {
	others := 0
	for old := range x.variants(e.name) {
		others++
		if old.vary != e.vary || old.variant == e.variant || others >= maxVariants {
			x.remove(old)
		}
	}
	others = 0
	for old := range x.copies(e.url) {
		others++
		if others >= maxCopies {
			x.remove(old)
		}
	}
	e.sibling, x.byName[e.name] = x.byName[e.name], e
	e.nextByURL, *x.bucket(e.url) = *x.bucket(e.url), e
	x.count++
	x.link(e)
	x.reserve(e.size)
}

// reserve evicts until there is room for n more bytes, and reports whether there is. They count as used in any case.
func (x *index) reserve(n int64) bool {
	x.used += n
	for (x.used > x.capacity || x.count > maxObjects) && x.oldest != nil {
		x.remove(x.oldest)
	}
	return x.used <= x.capacity
}

func (x *index) remove(e *entry) {
	if first := x.byName[e.name]; first != e {
		for first.sibling != e {
			first = first.sibling
		}
		first.sibling = e.sibling
	} else if e.sibling != nil {
		x.byName[e.name] = e.sibling
	} else {
		delete(x.byName, e.name)
	}
	at := x.bucket(e.url)
	for *at != e {
		at = &(*at).nextByURL
	}
	*at = e.nextByURL
	x.unlink(e)
	x.used -= e.size
	x.count--
	x.removed(e)
}

// removeBornBy removes the objects for a URL that are from before the end of a second, and returns how many.
func (x *index) removeBornBy(url urlKey, second uint32) (n int) {
	for e := range x.copies(url) {
		if e.born-1 <= second {
			x.remove(e)
			n++
		}
	}
	return n
}

func (x *index) touch(e *entry) {
	x.unlink(e)
	x.link(e)
}

func (x *index) link(e *entry) {
	e.older, e.newer = x.newest, nil
	if x.newest == nil {
		x.oldest = e
	} else {
		x.newest.newer = e
	}
	x.newest = e
}

func (x *index) unlink(e *entry) {
	if e.older == nil {
		x.oldest = e.newer
	} else {
		e.older.newer = e.newer
	}
	if e.newer == nil {
		x.newest = e.older
	} else {
		e.newer.older = e.older
	}
}
