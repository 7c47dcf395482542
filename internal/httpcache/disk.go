package httpcache

import (
	"errors"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"refrain/internal/httpcache/intercept"
)

const (
	diskLanes = 4
	// longestWait is the bound of Branch and Bound: beyond it, requests go to an origin that is near.
	longestWait = 5 * time.Millisecond
	// A job that has run for stalledAfter shows that the disk has stopped.
	stalledAfter = 250 * time.Millisecond
	slowFor      = time.Minute
	mostRead     = 256 << 10
)

// A job works on files, without the cache's lock. It may use scratch until what it returns has run, with the lock.
type job func(scratch []byte) (then func())

// A lane runs the jobs of some names in order. Its fields are under the cache's lock.
type lane struct {
	jobs    []job
	wake    sync.Cond
	started time.Time // the job that is running, if any is
	ended   time.Time
	mean    time.Duration
	scratch []byte
	beat    atomic.Uint64 // counts the jobs, and the steps of long ones; it needs no lock

	doomed   []ref  // files to remove
	unlinked uint64 // and how many have been
}

func (c *Cache) laneOf(name intercept.Name) *lane { return &c.lanes[name[15]%diskLanes] }

// submit needs no limit of its own: reads are bounded by the connections, and writes by maxWriting.
func (c *Cache) submit(name intercept.Name, j job) {
	l := c.laneOf(name)
	l.jobs = append(l.jobs, j)
	l.wake.Signal()
}

func (c *Cache) serveLane(l *lane) {
	c.lock()
	defer c.unlock()
	for !c.closed || len(l.jobs) > 0 {
		if len(l.jobs) == 0 {
			c.flush()
			l.wake.Wait()
			c.now = c.options.Now()
		} else {
			c.runJob(l)
		}
	}
}

func (c *Cache) runJob(l *lane) {
	j := l.jobs[0]
	l.jobs[0], l.jobs = nil, l.jobs[1:]
	l.mean = l.recentMean(c.now)
	l.started = c.now
	c.unlock()
	then := j(l.scratch)
	l.beat.Add(1)
	ended := c.options.Now()
	c.lock()
	// One long job must not look like a slow disk.
	const weight, longest = 16, 4 * longestWait
	l.mean += (min(ended.Sub(l.started), longest) - l.mean) / weight
	l.started, l.ended = time.Time{}, ended
	if then != nil {
		then()
	}
}

// recentMean halves with every second of rest, so that a disk which was slow is tried again.
func (l *lane) recentMean(now time.Time) time.Duration {
	return l.mean >> min(max(now.Sub(l.ended)/time.Second, 0), 32)
}

func (c *Cache) stalled() bool {
	for i := range c.lanes {
		if l := &c.lanes[i]; !l.started.IsZero() && c.now.Sub(l.started) > stalledAfter {
			return true
		}
	}
	return c.options.Stalled != nil && c.options.Stalled()
}

func (c *Cache) canOpen() bool { return !c.stalled() && c.openFiles < c.maxOpen }

// quick reports whether the disk is expected to begin on a request well before its origin could.
func (c *Cache) quick(r *request) bool {
	l := c.laneOf(r.name)
	slow := time.Duration(len(l.jobs)+1)*l.recentMean(c.now) > max(longestWait, r.server.RoundTrip/4)
	if slow {
		c.noteSlow()
	}
	return c.canOpen() && !slow
}

// patience returns how long a request waits for a disk that does not move.
func (s *server) patience() time.Duration {
	return min(max(s.RoundTrip/2, 40*time.Millisecond), stalledAfter)
}

// noteSlow counts the requests that are left to the origin because of the disk, until there is a minute without one.
func (c *Cache) noteSlow() {
	if c.now.Sub(c.slowAt) > slowFor {
		c.slowRequests = 0
	}
	c.slowRequests++
	c.slowAt = c.now
}

// failed notes an error of the disk. If the object is to blame, it goes.
func (c *Cache) failed(r ref, err error) {
	e := c.index.lookup(r)
	if e == nil && errors.Is(err, fs.ErrNotExist) {
		return // it was evicted meanwhile
	}
	c.stats.DiskErrors++
	c.diskError, c.diskErrorAt = err, c.now
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		c.diskError = pathError.Err
	}
	if e != nil && !errors.Is(err, syscall.EMFILE) {
		c.index.remove(e)
	}
}
