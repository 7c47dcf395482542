// Package httpcache is a shared HTTP cache that lives off the packet path. It learns from copies of
// the segments that pass an interceptor, and answers on the connections that it has had taken over.
//
// One lock guards all its state. Nothing waits for the disk or the network while holding it,
// so the simulator and analyze run the same code, and no worker ever takes it. The methods of a Cache are safe for concurrent use.
package httpcache

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"refrain/internal/httpcache/intercept"
)

// Options say where a Cache lives, and with whom.
type Options struct {
	Dir    string
	Size   int64
	Radius int
	Now    func() time.Time
	// Stepped has Step do the disk's work too, so that a simulation always runs the same way.
	Stepped bool
	// Stalled, if set, says when such a disk has stopped.
	Stalled func() bool
}

// Stats describe a cache at one moment.
type Stats struct {
	Objects     int
	Used, Size  int64
	Hits        uint64
	Revalidated uint64 // of the hits, after the origin has said 304
	// NeighbourHits are the hits that came from a neighbour, and NeighbourFailures the times that one was asked in vain.
	NeighbourHits, NeighbourFailures uint64
	Misses                           [MissCount]uint64
	ServedBytes                      uint64 // of bodies
	Stored, NotStored                uint64 // responses; the second for want of room or time
	Invalidated                      uint64 // objects that a change has made obsolete
	DiskErrors                       uint64
	Warnings                         []string
}

// A Cache is the objects in one folder.
type Cache struct {
	Names intercept.Names

	options   Options
	dir       string
	closing   atomic.Bool
	stopped   chan struct{}
	running   sync.WaitGroup
	visits    atomic.Int32
	syncMutex sync.Mutex

	mutex    sync.Mutex
	now      time.Time
	stats    Stats
	closed   bool
	lockOf   *os.File
	unusable error // the folder

	index      index
	changes    uint64 // of the index
	loaded     bool
	newerFiles uint64
	obsolete   []urlKey // found so before the index was loaded
	purgedAt   time.Time
	purges     []*purge
	log        changeLog
	awaited    map[intercept.Name]int // requests under way
	fills      map[intercept.Name]*fill

	lanes              [diskLanes]lane
	writing            int
	openFiles, maxOpen int // for hits
	pausedUntil        time.Time
	diskError          error
	diskErrorAt        time.Time
	slowRequests       int
	slowAt             time.Time
	removal

	measuring             bool // the disk's room
	measuredChanges       uint64
	measuredAt, crampedAt time.Time

	links   []*Link
	memory  int
	waiting map[*proxy]struct{} // may have a deadline
	tickAt  time.Time
	sweepAt time.Time
	peers   *peers
}

// Open takes a folder, and reads what it holds in the background. If it cannot be used, Stats has a warning.
func Open(options Options) (*Cache, error) {
	c := &Cache{
		options: options,
		dir:     filepath.Join(options.Dir, objectsFolder),
		awaited: map[intercept.Name]int{},
		stopped: make(chan struct{}),
		log:     changeLog{latest: map[urlKey]time.Time{}},
		maxOpen: min(max(openLimit()-2*maxFills, 64), 1<<14),
		fills:   map[intercept.Name]*fill{},
		waiting: map[*proxy]struct{}{},
	}
	c.unusable = errors.New("cannot use cache-dir, since its disk does not answer")
	c.index = newIndex(options.Size, c.removed)
	for i := range c.lanes {
		l := &c.lanes[i]
		l.wake.L = &c.mutex
		l.scratch = make([]byte, mostRead+3*blockSize)
		if !options.Stepped {
			c.running.Go(func() { c.serveLane(l) })
		}
	}
	first := make(chan error, 1)
	if options.Stepped {
		c.start(first)
	} else {
		c.running.Go(func() { c.start(first) })
	}
	select {
	case err := <-first:
		if _, shared := errors.AsType[sharedError](err); shared {
			c.Close()
			return nil, err
		}
	case <-time.After(time.Second):
	}
	return c, nil
}

func (c *Cache) lock() {
	c.mutex.Lock()
	c.now = c.options.Now()
}

func (c *Cache) unlock() {
	c.flush()
	c.mutex.Unlock()
}

func (c *Cache) flush() {
	for _, l := range c.links {
		l.flush()
	}
}

const (
	tickEvery, sweepEvery = 10 * time.Millisecond, 10 * time.Second
	backlogRetry          = 200 * time.Microsecond
)

// Step takes what the edges have told, and returns within how long it must be called again.
func (c *Cache) Step() (busy bool, within time.Duration) {
	c.lock()
	defer c.unlock()
	within = time.Second
	var events [64][]byte
	for _, l := range c.links {
		for _, event := range events[:l.Events.Receive(events[:])] {
			c.take(l, intercept.ReadMessage(event))
			busy = true
		}
		if len(l.backlog) > 0 {
			within = backlogRetry
		}
	}
	if c.options.Stepped && !c.stalled() {
		for i := range c.lanes {
			if l := &c.lanes[i]; len(l.jobs) > 0 {
				c.runJob(l)
				busy = true
			}
		}
	}
	if c.now.Sub(c.tickAt).Abs() >= tickEvery {
		c.tick()
	}
	if len(c.waiting) > 0 {
		within = min(within, tickEvery)
	}
	return busy, within
}

func (c *Cache) tick() {
	c.tickAt = c.now
	c.Names.Now.Store(unixSeconds(c.now))
	c.Names.Busy.Store(c.stalled())
	c.measureRoom()
	for p := range c.waiting {
		if !p.expire() {
			delete(c.waiting, p)
		}
	}
	if c.now.Sub(c.sweepAt).Abs() < sweepEvery {
		return
	}
	c.sweepAt = c.now
	for _, l := range c.links {
		for _, conn := range l.conns {
			if conn.proxy != nil {
				conn.proxy.closeIfIdle()
			}
		}
	}
}

// Stats returns the counters.
func (c *Cache) Stats() Stats {
	c.lock()
	defer c.unlock()
	s := c.stats
	s.Objects = c.index.count
	s.Used, s.Size = c.index.used, c.options.Size
	const recent = 10 * time.Second
	switch {
	case c.unusable != nil:
		s.Warnings = append(s.Warnings, fmt.Sprintf("Nothing is cached: %v.", c.unusable))
	case c.stalled():
		s.Warnings = append(s.Warnings, "The disk of cache-dir does not answer, so requests go to the origin.")
	case c.slowRequests >= 3 && c.now.Sub(c.slowAt) < slowFor:
		s.Warnings = append(s.Warnings, "The disk of cache-dir is too slow, so requests for stored objects go to the origin: use a faster disk, or one with less else to do.")
	}
	if c.cramped() {
		s.Warnings = append(s.Warnings, "The disk of cache-dir has no space left for all of cache-size, so the cache keeps less: free some, or lower cache-size.")
	}
	if c.diskError != nil && c.now.Sub(c.diskErrorAt) < recent {
		s.Warnings = append(s.Warnings, fmt.Sprintf("The disk of cache-dir is failing (%v), so more requests go to the origin: check it, and that cache-size fits.", c.diskError))
	}
	if c.newerFiles > 0 {
		s.Warnings = append(s.Warnings, "cache-dir holds objects of a later release, which are left alone: empty it to have their room back.")
	}
	if c.peers != nil {
		s.Warnings = append(s.Warnings, c.peers.warnings()...)
	}
	return s
}

// Close gives the disk a little time to take what is whole. The workers must have stopped.
func (c *Cache) Close() {
	c.closing.Store(true)
	close(c.stopped)
	if c.peers != nil {
		c.peers.close()
	}
	c.lock()
	for _, l := range c.links {
		for _, conn := range l.conns {
			conn.close()
		}
	}
	c.links, c.closed = nil, true
	for i := range c.lanes {
		l := &c.lanes[i]
		l.wake.Signal()
		for c.options.Stepped && len(l.jobs) > 0 {
			c.runJob(l)
		}
	}
	c.unlock()
	done := make(chan struct{})
	go func() {
		c.running.Wait()
		_ = c.lockOf.Close() // it is empty, or was never opened
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(2 * time.Second):
	}
}
