// Package edge watches the TCP connections that the LAN's hosts make, and takes over those that
// its source can answer. Until then their frames pass untouched, and the source gets copies.
//
// A claimed connection is cut in two. The node speaks to the client in the server's name, and
// resets the server's half. If the source needs the server after all, the node makes a new
// connection, with numbers so far from the client's that neither host could accept a segment
// of the other if the node were gone.
//
// An Edge belongs to one worker, which must see both directions of its connections. It does
// no I/O, is told the time, allocates nothing, and never waits for the source.
package edge

import (
	"hash/maphash"
	"net/netip"
	"time"

	"refrain/workers"
)

const never = time.Duration(1 << 62)

// A Config is what an Edge is made from.
type Config struct {
	Connections int
	Memory      []byte // for the bytes in flight
	MaxFrame    int    // on the LAN
	Ports       *Ports
	Names       *Names
	// Events leads to the source and Commands from it. The caller flushes Events.
	Events, Commands *workers.Ring
}

// Ports is a set of servers' ports.
type Ports [1 << 16 / 8]byte

// AddRange adds the ports from first to last.
func (p *Ports) AddRange(first, last int) {
	for port := first; port <= last; port++ {
		p[port/8] |= 1 << (port % 8)
	}
}

// Has reports whether the port has been added.
func (p *Ports) Has(port uint16) bool { return p[port/8]&(1<<(port%8)) != 0 }

// Counters are totals since the start, but for the first.
type Counters struct {
	Connections int
	Unwatched   uint64 // connections that found no room, or whose copies did not
}

// An Edge is a table of connections.
type Edge struct {
	Counters Counters

	config Config
	exempt func(client, server netip.AddrPort) bool
	pool   *Pool
	now    time.Duration

	conns   []conn
	buckets []*conn
	free    []*conn
	seed    maphash.Seed
	swept   int
	sweepAt time.Duration

	ready, lastReady *conn   // have something to send or to tell
	timed            []*conn // may have a deadline
	due              time.Duration
	shyUntil         time.Duration // the source has been too slow to answer

	segment  Segment
	commands [64][]byte
	scratch  []byte
}

type key struct {
	client, server [16]byte
	ports, vlans   uint32
}

func keyOf(client, server netip.AddrPort, vlans uint32) key {
	return key{client.Addr().As16(), server.Addr().As16(), uint32(client.Port())<<16 | uint32(server.Port()), vlans}
}

// New returns an Edge with no connections.
func New(config Config) *Edge {
	e := &Edge{config: config, pool: NewPool(config.Memory), seed: maphash.MakeSeed(), due: never}
	e.conns = make([]conn, config.Connections)
	e.buckets = make([]*conn, config.Connections)
	e.timed = make([]*conn, 0, config.Connections)
	e.scratch = make([]byte, config.MaxFrame)
	for i := len(e.conns) - 1; i >= 0; i-- {
		e.conns[i].id = uint64(i)
		e.free = append(e.free, &e.conns[i])
	}
	return e
}

// Exempt names the connections to leave alone. Those that are claimed already go on.
func (e *Edge) Exempt(exempt func(client, server netip.AddrPort) bool) {
	e.exempt = exempt
	for i := range e.conns {
		if c := &e.conns[i]; c.state.passes() && exempt(c.ends[Client].to, c.ends[Origin].to) {
			e.forget(c)
		}
	}
}

func (e *Edge) bucket(k *key) **conn {
	return &e.buckets[maphash.Comparable(e.seed, *k)%uint64(len(e.buckets))]
}

func (e *Edge) find(k *key) *conn {
	c := *e.bucket(k)
	for c != nil && c.key != *k {
		c = c.chained
	}
	return c
}

func (e *Edge) add(k *key) *conn {
	if len(e.free) == 0 {
		e.Counters.Unwatched++
		return nil
	}
	c, bucket := e.free[len(e.free)-1], e.bucket(k)
	e.free = e.free[:len(e.free)-1]
	*c = conn{id: c.id + 1<<32, key: *k, chained: *bucket, state: calling, isTimed: c.isTimed}
	*bucket = c
	e.Counters.Connections++
	return c
}

// forget takes a connection out of the table. Its place is free once all has been sent and told.
func (e *Edge) forget(c *conn) {
	if c.state == gone {
		return
	}
	at := e.bucket(&c.key)
	for *at != c {
		at = &(*at).chained
	}
	*at = c.chained
	c.state = gone
	c.ends[Client].abort(e.pool)
	c.ends[Origin].abort(e.pool)
	e.Counters.Connections--
	e.wake(c)
}

// FromLAN returns the frames that go on to the link.
func (e *Edge) FromLAN(now time.Duration, frames [][]byte) [][]byte {
	e.now = now
	kept, s := frames[:0], &e.segment
	for _, frame := range frames {
		parsed := s.Parse(frame)
		if parsed && e.config.Ports.Has(s.From.Port()) {
			e.distrust(s)
		}
		if !parsed || !e.config.Ports.Has(s.To.Port()) || e.fromClient(s) {
			kept = append(kept, frame)
		}
	}
	return kept
}

// distrust stops watching a connection if a host on the LAN speaks in its server's name: a router may send that back.
func (e *Edge) distrust(s *Segment) {
	k := keyOf(s.To, s.From, s.VLANs)
	if c := e.find(&k); c != nil {
		e.forget(c)
	}
}

// FromWAN reports whether the frame goes on to the LAN.
func (e *Edge) FromWAN(now time.Duration, frame []byte) bool {
	e.now = now
	s := &e.segment
	return !s.Parse(frame) || !e.config.Ports.Has(s.From.Port()) || e.fromServer(s)
}

// Step does what the source has asked and what is due. Blocked says that it waits for room in a port or ring.
func (e *Edge) Step(now time.Duration, lan, link Port) (busy, blocked bool, due time.Duration) {
	e.now = now
	commands := e.commands[:e.config.Commands.Receive(e.commands[:])]
	for _, command := range commands {
		e.obey(ReadMessage(command))
	}
	if now >= e.due {
		e.expire()
	}
	if now >= e.sweepAt {
		e.sweep()
	}
	busy = len(commands) > 0
	const turns = 64
	for i, last := 0, e.lastReady; i < turns && e.ready != nil; i++ {
		c := e.ready
		e.ready, c.isReady = c.nextReady, false
		if e.serve(c, lan, link) {
			e.wake(c)
		}
		if c == last {
			break
		}
	}
	if e.ready != nil {
		blocked = !lan.Fits(1) || !link.Fits(1) || !e.config.Events.Fits(1)
		busy = busy || !blocked
	}
	return busy, blocked, e.due
}

// ResetAll gives up every connection, so that no client waits for a node that is stopping.
func (e *Edge) ResetAll() {
	e.config.Ports = new(Ports)
	for i := range e.conns {
		if c := &e.conns[i]; c.state != free {
			e.forget(c)
		}
	}
}

func (e *Edge) wake(c *conn) {
	if c.isReady {
		return
	}
	c.isReady, c.nextReady = true, nil
	if e.ready == nil {
		e.ready = c
	} else {
		e.lastReady.nextReady = c
	}
	e.lastReady = c
}

// tell reports false if there is no room for the message. Copies leave room for all the rest.
func (e *Edge) tell(c *conn, m Message) bool {
	const reserved = 32
	events := e.config.Events
	if !events.Fits(1) || m.Kind <= Asked && !events.Fits(reserved) {
		return false
	}
	m.Conn = c.id
	events.Send(len(m.Append(events.Buffer()[:0])))
	return true
}
