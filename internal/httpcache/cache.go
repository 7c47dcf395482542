// Package httpcache is a shared HTTP cache that lives off the packet path. It learns from copies of
// the segments that pass an interceptor, and answers on the connections that it has had taken over.
//
// One lock guards all its state. Nothing waits for the disk or the network while holding it,
// so the simulator and analyze run the same code, and no worker ever takes it. The methods of a Cache are safe for concurrent use.
//
// # What is stored
//
// Freshness is never guessed. A file that has a Last-Modified and no stated lifetime, as nginx and Apache send by default, is
// stored, but the origin is asked each time whether it has changed. That costs a round trip, or two for a connection's first
// request, and still saves the bytes. Such a file is stored and served only for requests that cannot name a user. Those have no
// fields but Host, User-Agent, Accept and its kin, and those that steer caches, ranges and connections. A Cookie, a Referer or
// any unknown field makes a miss.
//
//   - Not stored: private, no-store, no-cache, Vary: *, parts of an object, and answers to Authorization that are not marked as
//     shared.
//   - Set-Cookie is never replayed.
//   - Single ranges, If-None-Match, If-Modified-Since and If-Range are answered from a whole object.
//   - A 304 that passes refreshes its object. If a client asks without conditions for a stale object that has a validator, the
//     node asks the origin whether it has changed, and sends the body itself if not.
//   - A successful POST, PUT or DELETE removes the objects for its URL, from all of the host's addresses and however the port
//     is written. So does a response that passes with another ETag or Last-Modified, even to a HEAD or a range, and a 404 or
//     410. A change that no node sees cannot.
//   - An object belongs to one server address. A name with ten addresses is fetched up to ten times.
//
// After its first hit a connection belongs to the node, which relays later misses. The first of those costs one more round
// trip. When the node stops, such connections are reset, and when it is killed they hang until the client gives up. One that is
// idle is closed after a minute, or reset after two hours if it has stopped being HTTP. An origin that answers an upload early
// still gets all of it.
//
// A connection is left alone if it uses MPTCP, TCP-MD5, TCP-AO, data in its SYN, PPPoE or MPLS, or falls under a bypass rule.
// It is left alone from the moment of an upgrade, NTLM or Negotiate, a head over 64 KiB, or a message whose end is ambiguous.
//
// # Neighbours
//
// Each node fetches its neighbours' lists of names every second, or less often to stay under 64 KiB/s for each. What comes from
// a neighbour is not stored again, so the caches add up. If a neighbour is wrong, silent for a second, or breaks off, the
// origin is asked.
//
// A change that one node sees reaches all that are joined to it, in about a second for each hop. A node that was away catches
// up on the last 16,384. Neighbours of release 1272ad3 are not told.
//
// # When the disk fails
//
//   - With less room than cache-size, it evicts as if it were that much smaller, and leaves a sixteenth of the room free, up to 256
//     MiB.
//   - If it is read-only, or the folder cannot be made, the cache is off, and tries again every 2 s.
//   - If it is slow, the cache leaves a request to the origin if the disk would take over 5 ms, or over a quarter of the origin's round trip if
//     that is more.
//   - If it stalls, the cache holds the first request for half the origin's round trip, from 40 to 250 ms, and then none.
//
// Every 16 KiB of an object has a checksum, and up to 16 MiB are all checked before the first byte is sent. If a hit fails
// later, the rest is fetched from the origin by range; where there is no strong validator for that, the client gets a reset.
// Damaged objects are removed.
//
// # Limits, and what happens beyond them
//
//   - Connections: 16,384: Unanswered handshakes give way, and then watched ones that have been idle for 2 s. Otherwise new
//     ones pass unseen.
//   - Objects: 1,048,576, with 8 variants of a URL at one address, and 256 at all: The least recently used goes.
//   - Host and path: 2,000 bytes, within a request's first segment: A miss.
//   - Bytes in flight: 128 MiB: Connections slow down, and then none is taken over.
//   - Heads, and bytes out of order or being relayed: 64 MiB: Watched connections are left alone; at 192 MiB, a relayed one is
//     reset.
//   - Bytes on their way to the disk: 32 MiB, of 1,024 responses: They are not stored.
//   - Names: 185 MiB when full.
//   - Neighbours: 16, with lists of 4 MiB each.
//
// With 6 MiB of rings for each worker, that is under 620 MiB in use at the worst. Go's collector may hold a fifth more.
//
// # Conformance
//
// Through a bridge, npm's http-cache-tests 0.4.5 passes 144 to 146 of its 157 required tests, 145 at the median of five runs,
// and 66 of its 86 optimal ones.
//
//   - 4 required: Set-Cookie and Set-Cookie2: They are never replayed.
//   - 4 required: an origin that hangs up: The client sees that, as it would without a cache; the tests want an error page.
//   - 1 required: an unknown Transfer-Encoding: Its end is ambiguous.
//   - 2 required, each in some runs: more bytes than Content-Length says: The origin's own answer passes untouched, and the
//     client refuses it.
//   - 1 required: Age: 0,7200: An age that is not one number counts as stale.
//   - 1 required: a 304 with another ETag: It is about some other version, so the object is fetched again.
//   - 9 optimal: a lifetime guessed from Last-Modified: Freshness is never guessed.
//   - 5 optimal: partial responses: Only whole objects are stored.
//   - 2 optimal: no-cache: It is not stored, so that such requests stay untouched.
//   - 2 optimal: Accept-Language: Languages in another order are another variant.
//   - 2 optimal: a stored POST; If-Modified-Since before Date: Only GET is stored; the object may be newer than the client's.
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
