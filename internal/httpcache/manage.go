package httpcache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"refrain/internal/objects"
)

const (
	maxVisits = 16 // lists and purges at once
	maxPurges = 64 // that are remembered
)

// A purge keeps its objects from being served while it runs, and the neighbours' old copies for good.
type purge struct {
	prefix string
	at     time.Time
	done   bool
}

func (c *Cache) isPurged(h *hit) bool {
	return slices.ContainsFunc(c.purges, func(p *purge) bool {
		return strings.HasPrefix(h.URL, p.prefix) && (!p.done || h.stored == ref{} && h.Born.Before(p.at))
	})
}

// trouble says why the disk cannot be waited for, if that is so.
func (c *Cache) trouble() error {
	switch {
	case c.closing.Load():
		return errors.New("refrain is stopping: try again when it is back")
	case c.stalled() && c.now.Sub(c.movedAt()) > 10*time.Second:
		return errors.New("the disk of cache-dir does not answer: try again when it does")
	}
	return c.unusable
}

// movedAt returns when the oldest job that is running began.
func (c *Cache) movedAt() time.Time {
	oldest := c.now
	for i := range c.lanes {
		if started := c.lanes[i].started; !started.IsZero() && started.Before(oldest) {
			oldest = started
		}
	}
	return oldest
}

// apart runs a job that reads the disk, which may outlast its caller.
func (c *Cache) apart(ctx context.Context, job func() error) error {
	if c.visits.Add(1) > maxVisits {
		c.visits.Add(-1)
		return errors.New("too many lists and purges are under way: try again later")
	}
	done := make(chan error, 1)
	go func() {
		defer c.visits.Add(-1)
		done <- job()
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// visit reads the objects whose URLs start with prefix, the most recently used first, until each returns false.
func (c *Cache) visit(ctx context.Context, prefix string, each func(ref, *object) bool) error {
	var refs []ref
	c.locked(func() {
		for e := c.index.newest; e != nil; e = e.older {
			refs = append(refs, e.ref)
		}
	})
	for _, r := range refs {
		o, err := c.read(r)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if o != nil && strings.HasPrefix(o.URL, prefix) && !each(r, o) {
			break
		}
	}
	return nil
}

// read returns nil for an object that has gone or is damaged.
func (c *Cache) read(r ref) (*object, error) {
	try := func() *object {
		f, o, err := openFile(c.dir, r, os.O_RDONLY)
		if err == nil {
			f.close()
		}
		return o
	}
	o := try()
	if o != nil {
		return o, nil
	}
	// Its lane may still be writing it.
	done := false
	c.locked(func() {
		c.submit(r.name, func([]byte) func() {
			found := try()
			return func() { o, done = found, true }
		})
	})
	if err := c.await(func() bool { return done }); err != nil {
		return nil, err
	}
	return o, nil
}

// List returns at most limit objects whose URLs start with prefix, the most recently used first.
func (c *Cache) List(ctx context.Context, prefix string, limit int) ([]objects.Listing, error) {
	var list []objects.Listing
	var err error
	c.locked(func() {
		if !c.loaded || c.stalled() {
			err = cmp.Or(c.unusable, errors.New("the cache is still reading its folder, or its disk does not answer: try again later"))
		}
	})
	if err != nil {
		return nil, err
	}
	now := c.options.Now()
	err = c.apart(ctx, func() error {
		return c.visit(ctx, prefix, func(_ ref, o *object) bool {
			list = append(list, objects.Listing{URL: o.URL, Server: o.Server, Status: o.Status, Size: o.Size, Age: now.Sub(o.Born), Fresh: o.expires().Sub(now)})
			return len(list) < limit
		})
	})
	if err != nil {
		return nil, err
	}
	return list, nil
}

// Purge removes the objects whose URLs start with prefix, and returns how many there were. None is served
// from the start of the call, and none outlives a power cut after its end. It goes on if the caller leaves.
func (c *Cache) Purge(ctx context.Context, prefix string) (int, error) {
	n := 0
	err := c.apart(ctx, func() error {
		p := c.beginPurge(prefix)
		defer c.locked(func() { p.done = true })
		if err := c.await(func() bool { return c.loaded }); err != nil {
			return err
		}
		if err := c.removeMatching(prefix, &n); err != nil {
			return err
		}
		if err := c.sync(); err != nil {
			return fmt.Errorf("the objects are out of use, but may return at the next start (%w): check the disk of cache-dir", err)
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (c *Cache) beginPurge(prefix string) *purge {
	c.lock()
	defer c.unlock()
	if len(c.purges) == maxPurges {
		oldest := slices.IndexFunc(c.purges, func(p *purge) bool { return p.done })
		c.purges = slices.Delete(c.purges, oldest, oldest+1)
	}
	p := &purge{prefix: prefix, at: c.now}
	c.purges, c.purgedAt = append(c.purges, p), c.now
	for _, f := range c.fills {
		if strings.HasPrefix(f.object.URL, prefix) {
			f.finish(false)
		}
	}
	return p
}

func (c *Cache) removeMatching(prefix string, n *int) error {
	if prefix == "" {
		c.lock()
		defer c.unlock()
		for ; c.index.oldest != nil; *n++ {
			c.index.remove(c.index.oldest)
		}
		return nil
	}
	return c.visit(context.Background(), prefix, func(r ref, _ *object) bool {
		c.lock()
		defer c.unlock()
		if e := c.index.lookup(r); e != nil {
			c.index.remove(e)
			*n++
		}
		return !c.closing.Load()
	})
}
