package intercept

import (
	"time"

	"refrain/internal/tcp"
)

// How long a connection may be silent. One that is only watched is then left alone, and one that is proxied is reset.
const (
	callTimeout    = 10 * time.Second
	watchTimeout   = 5 * time.Minute
	closeTimeout   = time.Minute
	proxiedTimeout = 2 * time.Hour
)

type state uint8

const (
	calling  state = iota // the client's SYN has passed
	watched               // and the server's
	holding               // a request, while the source is asked
	draining              // the source will answer, once the client has all that the server has sent
	proxied
	gone
)

func (s state) passes() bool { return s == calling || s == watched }
func (s state) holds() bool  { return s == holding || s == draining }

// A conn is a connection from a client on the LAN.
type conn struct {
	id       tcp.ID
	name     uint64 // in messages: its place, and above that how often the place has been used
	state    state
	known    bool          // to the source
	deadline time.Duration // for the source's answer or, once it is proxied, for its reset
	ends     [2]endpoint

	greetings  [2]tcp.Greeting
	greetedAt  time.Duration // by the server, until the client has answered
	echoes     [2]uint32     // the timestamp that each side has last accepted
	clientTTL  uint8
	clientNext uint32 // after what has gone on to the server
	serverNext uint32
	acked      uint32 // by the client
	window     uint16 // the client's
	serverTime uint32
	skipTo     uint32
	skips      bool
	serverDone bool

	held       tcp.Stream // frames, each after its length
	heldNext   uint32
	question   uint32
	takeOverAt uint32
	unsaid     bool   // that it is proxied
	clock      uint32 // the timestamp for the client at time zero
	dials      uint32
}

// add returns nil if there is no room.
func (e *Interceptor) add(k tcp.Key) *conn {
	if e.conns.Full() {
		e.evict()
	}
	if e.conns.Full() {
		e.Counters.Unwatched++
		return nil
	}
	id, c := e.conns.Add(e.now, k)
	*c = conn{id: id, name: (c.name>>32+1)<<32 | uint64(id)}
	e.conns.WakeBy(id, e.now+callTimeout)
	e.Counters.Connections++
	return c
}

// evict stops watching a dead handshake or an idle connection.
func (e *Interceptor) evict() {
	if c := e.conns.Victim(e.now, func(c *conn) bool { return c.state.passes() && c.held.Held() == 0 }); c != nil {
		e.Counters.Evicted++
		e.forget(c)
		e.free(c)
	}
}

// forget ends the node's part in a connection. Its place is free once all has been sent and told.
func (e *Interceptor) forget(c *conn) {
	if c.state == gone {
		return
	}
	e.conns.Hide(c.id)
	c.state = gone
	c.ends[Client].abort()
	c.ends[Origin].abort()
	e.Counters.Connections--
	e.wake(c)
}

// free reports false if the source cannot be told yet.
func (e *Interceptor) free(c *conn) bool {
	if c.known && !e.tell(c, Message{Kind: Closed}) {
		return false
	}
	c.held.Close()
	e.conns.Remove(c.id)
	return true
}

func (e *Interceptor) wake(c *conn) { e.conns.Wake(c.id) }

func (e *Interceptor) setDeadline(c *conn, within time.Duration) {
	c.deadline = e.now + within
	e.conns.WakeBy(c.id, c.deadline)
}

// endsAt returns when a connection's state runs out, unless more is heard.
func (e *Interceptor) endsAt(c *conn) time.Duration {
	heard := e.conns.UsedAt(c.id)
	switch {
	case c.state == calling:
		return heard + callTimeout
	case c.state == watched:
		return heard + watchTimeout
	case c.state.holds():
		return c.deadline
	case c.ends[Client].out.FinAcked && c.ends[Origin].phase != open:
		return min(c.deadline, heard+closeTimeout)
	}
	return min(c.deadline, heard+proxiedTimeout)
}

// serve does what a connection has due, and reports whether there is more.
func (e *Interceptor) serve(c *conn, lan, link tcp.Port) (more bool) {
	switch {
	case c.state == gone || e.now < e.endsAt(c):
	case c.state.holds():
		e.shyUntil = e.now + shyFor
		e.release(c)
	default:
		e.forget(c)
	}
	switch c.state {
	case gone:
		return e.forward(c, link) || !c.ends[Client].SendReset(lan) || !c.ends[Origin].SendReset(link) || !e.free(c)
	case proxied:
		more = e.serveProxied(c, lan, link)
	case watched:
		more = e.forward(c, link)
	}
	e.conns.WakeBy(c.id, e.endsAt(c))
	return more
}
