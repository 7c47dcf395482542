package httpcache

import (
	"bytes"
	"net/http"
	"os"
	"slices"
	"time"
)

// A Miss is a reason why the origin has had to send a response.
type Miss uint8

// The misses.
const (
	Absent Miss = iota
	Stale
	Uncacheable
	Busy
	MissCount
)

func (m Miss) String() string { return [...]string{"absent", "stale", "uncacheable", "busy"}[m] }

// A plan is what the index says can be done for a request.
type plan struct {
	entry  *entry // to read, if any
	nearby bool   // a neighbour may have it
	miss   Miss   // if that comes to nothing
}

func planFrom(x *index, r *request, now time.Time) plan {
	if !r.answerable() {
		return plan{miss: Uncacheable}
	}
	switch e := x.find(r.name, r.Header); {
	case e == nil:
		return plan{miss: Absent}
	case r.authorized() && !e.authorized, !e.stated && !r.anonymous():
		return plan{miss: Uncacheable}
	case e.freshFor(r, now):
		return plan{entry: e, miss: Busy}
	case e.validates && !r.conditional():
		return plan{entry: e, miss: Stale}
	}
	return plan{miss: Stale}
}

func (c *Cache) plan(r *request) plan {
	p := planFrom(&c.index, r, c.now)
	if p.miss == Absent && c.peers != nil {
		p.nearby = c.peers.mayHave(r, c.now)
	}
	if p.miss == Absent && !c.loaded {
		p.miss = Busy
	}
	return p
}

// passed notes a request that has gone on to the origin untouched.
func (c *Cache) passed(r *request) {
	c.stats.Misses[c.plan(r).miss]++
	c.asked(r)
}

// worthTakingOver reports whether one of the requests in a segment can be answered, and soon.
func (c *Cache) worthTakingOver(s *server, payload []byte) bool {
	if c.memory > watchMemory || !c.loaded {
		return false
	}
	for p := (parser{}); len(payload) > 0; {
		n, head, err := p.readHead(payload)
		payload = payload[n:]
		if head == nil { // the rest of it is in the next segment, and seldom matters
			lines := p.text[:max(bytes.LastIndex(p.text, crlf), 0)]
			head = slices.Concat(lines, crlf, crlf)
		}
		r, unreadable := parseRequest(head, s, c.now)
		if err != nil || unreadable != nil || !r.cacheable() {
			return false
		}
		if plan := c.plan(r); plan.nearby || plan.entry != nil && c.quick(r) {
			return true
		}
	}
	return false
}

// A body is where a hit's bytes come from. Its methods are called, and call back, with the cache's lock.
type body interface {
	// read gives at least one and at most n bytes, which are valid during the call. Offsets follow each other.
	read(offset int64, n int, then func([]byte, error))
	close()
}

// A hit is an object that is ready to be served.
type hit struct {
	*object
	body
	stored ref // zero if it is a neighbour's
}

// verifiedWhole is the size up to which all of an object that is asked for whole is checked before its first byte is served.
const verifiedWhole = 16 << 20

// open calls back with a hit, or with nil.
func (c *Cache) open(e *entry, r *request, then func(*hit)) {
	c.openFiles++
	whole := r.Method == http.MethodGet && !r.conditional() && !r.has("Range")
	c.index.touch(e)
	stored, now := e.ref, c.now
	c.submit(stored.name, func(scratch []byte) func() {
		f, o, err := openFile(c.dir, stored, os.O_RDONLY)
		for at := int64(0); err == nil && whole && at < o.Size && o.Size <= verifiedWhole; at += mostRead {
			c.laneOf(stored.name).beat.Add(1)
			_, err = f.read(scratch, at, int(min(o.Size-at, mostRead)))
		}
		if err != nil {
			if f != nil {
				f.close()
			}
			return func() {
				c.openFiles--
				c.failed(stored, err)
				then(nil)
			}
		}
		_ = os.Chtimes(f.Name(), now, now) // only the order of eviction after a restart depends on it
		return func() { then(&hit{o, fileBody{c, f}, stored}) }
	})
}

type fileBody struct {
	cache *Cache
	file  *file
}

func (b fileBody) read(offset int64, n int, then func([]byte, error)) {
	b.cache.submit(b.file.name, func(scratch []byte) func() {
		data, err := b.file.read(scratch, offset, n)
		return func() {
			if err != nil {
				b.cache.failed(b.file.ref, err)
			}
			then(data, err)
		}
	})
}

func (b fileBody) close() {
	b.cache.openFiles--
	b.cache.submit(b.file.name, func([]byte) func() {
		b.file.close()
		return nil
	})
}
