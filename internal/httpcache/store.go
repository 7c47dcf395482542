package httpcache

import (
	"math/rand/v2"
	"net/http"
	"os"
	"time"

	"refrain/internal/httpcache/intercept"
)

const (
	maxFills = 1024
	// maxWriting bounds the bytes on their way to the disk.
	maxWriting = 32 << 20
	writeSize  = 4 * blockSize
	// A fill that has had nothing for this long gives way to another of its name.
	fillTimeout = 5 * time.Second
)

// Keeps is modulo caching: of the nodes along a path, one in every radius keeps an object. The TTL counts the hops.
func Keeps(name intercept.Name, ttl uint8, radius int) bool {
	return (uint64(be.Uint32(name[:]))+uint64(ttl))%uint64(radius) == 0
}

// A sink takes a response's content.
type sink interface {
	// write reports false if the rest is of no use.
	write(content []byte) bool
	finish(whole bool)
}

// answered takes the head of the origin's response to a request. It returns where the content should go, or nil.
func (c *Cache) answered(r *request, response *http.Response) sink {
	defer c.settled(r)
	for _, url := range invalidated(r, response) {
		c.invalidate(url, c.now)
	}
	if !r.cacheable() || c.overtaken(r) {
		return nil
	}
	old := c.index.find(r.name, r.Header)
	if f := c.fills[r.name]; f != nil && f.object.suits(r) && response.StatusCode < http.StatusBadRequest &&
		versionOf(f.object.Header).differs(versionOf(response.Header)) {
		f.finish(false)
	}
	if old != nil && supersedes(r, response, old) {
		c.invalidate(old.url, r.at.Add(-time.Nanosecond)) // which spares this response
		old = nil
	}
	if response.StatusCode == http.StatusNotModified && old != nil {
		c.refresh(old.ref, r, response.Header, false)
	}
	// A request that has passed only because the cache was busy must not cost it the object.
	if old != nil && r.answerable() && old.freshFor(r, c.now.Add(time.Second)) {
		return nil
	}
	if old != nil && r.Method == http.MethodGet && response.StatusCode == http.StatusOK && !r.authorized() && (old.stated || r.anonymous()) {
		c.index.remove(old)
	}
	o := newObject(r, response, c.now)
	delimited := response.ContentLength >= 0 || len(response.TransferEncoding) > 0
	if o == nil || !delimited || len(varyOf(o.Header)) > maxVary || !Keeps(r.name, r.server.TTL, c.options.Radius) {
		return nil
	}
	if other := c.fills[r.name]; other != nil && c.now.Sub(other.active) <= fillTimeout {
		return nil
	} else if other != nil {
		other.finish(false)
	}
	if !c.loaded || len(c.fills) == maxFills || !c.writable() || response.ContentLength > c.largest() {
		c.noteNotStored(response.ContentLength)
		return nil
	}
	f := &fill{cache: c, object: o, ref: ref{r.name, rand.Uint64()}, url: keyOf(o.URL), active: c.now}
	c.fills[r.name] = f
	return f
}

// asked lists a name from the moment that it is asked for, so that it is there when the next request comes.
func (c *Cache) asked(r *request) {
	if r.cacheable() {
		c.awaited[r.name]++
		c.publish(r.name)
	}
}

// overtaken reports whether the response to a request may be older than a change or a purge.
func (c *Cache) overtaken(r *request) bool {
	return c.log.since(keyOf(r.location()), r.at) || !r.at.After(c.purgedAt)
}

// settled undoes asked.
func (c *Cache) settled(r *request) {
	if !r.cacheable() {
		return
	}
	c.awaited[r.name]--
	if c.awaited[r.name] <= 0 {
		delete(c.awaited, r.name)
	}
	c.publish(r.name)
}

// unanswered is for a request whose response will not be seen. It may have had its effect all the same.
func (c *Cache) unanswered(r *request) {
	if !r.safe() {
		c.invalidate(keyOf(r.location()), c.now)
	}
	c.settled(r)
}

// publish tells the workers until when a name is worth a question.
func (c *Cache) publish(name intercept.Name) {
	var until uint32
	for e := range c.index.variants(name) {
		until = max(until, e.expires)
		if e.validates {
			until = forever
		}
	}
	if c.fills[name] != nil || c.awaited[name] > 0 {
		until = forever
	}
	c.Names.Set(name, until)
}

func (c *Cache) add(e *entry) {
	c.index.add(e)
	c.publish(e.name)
	c.changes++
}

// largest keeps one object from pushing out all the others.
func (c *Cache) largest() int64 { return c.index.capacity / 2 }

func (c *Cache) writable() bool {
	return c.writing < maxWriting && !c.stalled() && c.now.After(c.pausedUntil)
}

// refresh applies a 304 to a stored object. Unless the cache has asked itself, the 304 must prove to be about that one.
func (c *Cache) refresh(stored ref, r *request, update http.Header, own bool) {
	if c.stalled() {
		return
	}
	now := c.now
	c.submit(stored.name, func([]byte) func() {
		f, o, err := openFile(c.dir, stored, os.O_RDWR)
		if err != nil {
			return func() { c.failed(stored, err) }
		}
		defer f.close()
		if !own && !o.confirmedBy(r, update) || !o.suits(r) {
			return nil
		}
		fresh, keep := o.refreshed(r, update, now)
		if keep {
			err = f.writeObject(fresh)
		}
		return func() {
			switch e := c.index.lookup(stored); {
			case err != nil:
				c.failed(stored, err)
			case e != nil && keep:
				e.update(fresh)
				c.index.touch(e)
				c.publish(e.name)
			case e != nil:
				c.index.remove(e)
				c.syncSoon()
			}
		}
	})
}

// A fill is a response on its way to the disk.
type fill struct {
	cache    *Cache
	object   *object
	ref      ref
	url      urlKey
	pending  []byte
	reserved int64
	active   time.Time
	over     bool

	// These belong to the disk's lane.
	file *file
	err  error
}

func (f *fill) write(content []byte) bool {
	c := f.cache
	if f.over {
		return false
	}
	f.active = c.now
	f.object.Size += int64(len(content))
	f.pending = append(f.pending, content...)
	c.writing += len(content)
	if len(f.pending) < writeSize {
		return true
	}
	whole := len(f.pending) / blockSize * blockSize
	f.reserved += int64(whole)
	if !c.index.reserve(int64(whole)) || !c.writable() || f.object.Size > c.largest() {
		c.noteNotStored(f.object.Size)
		f.finish(false)
		return false
	}
	blocks := f.pending[:whole]
	f.pending = append(make([]byte, 0, writeSize+blockSize), f.pending[whole:]...)
	f.submit(blocks, nil)
	return true
}

// submit writes part of the body, and then the object if that is the last.
func (f *fill) submit(body []byte, o *object) {
	c := f.cache
	c.submit(f.ref.name, func([]byte) func() {
		failedBefore := f.err != nil
		if f.file == nil && f.err == nil {
			f.file, f.err = createFile(c.dir, f.ref)
		}
		if f.err == nil {
			f.err = f.file.appendBody(body)
		}
		if f.err == nil && o != nil {
			f.err = f.file.writeObject(o)
		}
		if f.file != nil && o != nil {
			f.file.close()
		}
		err := f.err
		return func() {
			c.writing -= len(body)
			if err != nil && (o != nil || !failedBefore) {
				c.stats.NotStored++
				c.failed(f.ref, err)
				f.finish(false)
				c.writeFailed(err)
			}
		}
	})
}

// finish lists a whole object at once. Whoever reads it comes after the writes, on the same lane.
func (f *fill) finish(whole bool) {
	c := f.cache
	if f.over {
		return
	}
	f.over = true
	delete(c.fills, f.ref.name)
	c.index.used -= f.reserved
	if whole {
		f.submit(f.pending, f.object)
		c.add(newEntry(f.object, f.ref.nonce))
		c.stats.Stored++
	} else {
		c.writing -= len(f.pending)
		c.publish(f.ref.name)
		c.submit(f.ref.name, f.discard)
	}
	f.pending = nil
}

func (f *fill) discard([]byte) func() {
	if f.file != nil {
		f.file.close()
		_ = os.Remove(f.ref.path(f.cache.dir)) // it has no end, so the next start would remove it
	}
	return nil
}
