// Package intercept watches the TCP connections that the LAN's hosts make, and takes over those that
// its source can answer. Until then their frames pass untouched, and the source gets copies.
//
//  1. Watch. The source puts the responses together, and stores what it may.
//  2. Ask. A request whose name is in the table is held, for at most 25 ms, while the source looks at it properly.
//     A pipelined one waits for the responses before it.
//  3. Take over. The node resets the server's half, and from then on speaks TCP to the client in the server's name.
//  4. Dial. For a later miss it makes a new connection to the server, from the client's address and port, and relays.
//
// That last connection's numbers are 2³⁰ ahead of the client's, so if the node vanishes, the server's segments acknowledge
// bytes that the client never sent, and are refused. A client's FIN is acknowledged only when the server has all of an
// upload. One way remains for a client to get a wrong byte: the reset is lost, the node is bypassed, the client has no
// timestamps, and the old connection then sends, unasked, more bytes than the hits had.
//
// An Interceptor belongs to one worker, which must see both directions of its connections. It does
// no I/O, is told the time, allocates nothing, and never waits for the source.
package intercept

import (
	"net/netip"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
	"refrain/workers"
)

// A Config is what an Interceptor is made from.
type Config struct {
	Connections int
	Memory      []byte // for the bytes in flight
	MaxFrame    int    // on the LAN
	Ports       *tcp.Ports
	Names       *Names
	// Events leads to the source and Commands from it. The caller flushes Events.
	Events, Commands *workers.Ring
}

// Counters are totals since the start, but for the first.
type Counters struct {
	Connections int
	Unwatched   uint64 // connections that found no room, or whose copies did not
	Evicted     uint64 // dead handshakes and idle connections that have given way
}

// An Interceptor is a table of connections.
type Interceptor struct {
	Counters Counters

	config Config
	exempt func(client, server netip.AddrPort) bool
	pool   *tcp.Pool
	now    time.Duration

	conns    tcp.Table[tcp.Key, conn] // by the client, and then the server
	shyUntil time.Duration            // the source has been too slow to answer

	segment  tcp.Segment
	commands [64][]byte
	scratch  []byte
}

// New returns an Interceptor with no connections.
func New(config Config) *Interceptor {
	return &Interceptor{
		config: config, pool: tcp.NewOverbookedPool(config.Memory),
		conns: tcp.NewTable[tcp.Key, conn](config.Connections), scratch: make([]byte, config.MaxFrame),
	}
}

// Exempt names the connections to leave alone. Those that are proxied already go on.
func (e *Interceptor) Exempt(exempt func(client, server netip.AddrPort) bool) {
	e.exempt = exempt
	for c := range e.conns.All() {
		if c.state.passes() && exempt(e.conns.KeyAt(c.id).Ends()) {
			e.forget(c)
		}
	}
}

// FromLAN reports whether the frame goes on to the link.
func (e *Interceptor) FromLAN(now time.Duration, f *packet.Frame) bool {
	e.now = now
	s := &e.segment
	if !s.Read(f) {
		return !e.tooBig(f, Client)
	}
	if e.config.Ports.Has(s.From.Port()) {
		e.distrust(s)
	}
	return !e.config.Ports.Has(s.To.Port()) || e.fromClient(s)
}

// distrust stops watching a connection if a host on the LAN speaks in its server's name: a router may send that back.
func (e *Interceptor) distrust(s *tcp.Segment) {
	if c := e.conns.Find(s.DestinationKey()); c != nil {
		e.forget(c)
	}
}

// FromWAN reports whether the frame goes on to the LAN.
func (e *Interceptor) FromWAN(now time.Duration, f *packet.Frame) bool {
	e.now = now
	s := &e.segment
	if !s.Read(f) {
		return !e.tooBig(f, Origin)
	}
	return !e.config.Ports.Has(s.From.Port()) || e.fromServer(s)
}

// Step does what the source has asked and what is due. Blocked says that it waits for room in a port or ring.
func (e *Interceptor) Step(now time.Duration, lan, link tcp.Port) (busy, blocked bool, due time.Duration) {
	const perStep = 64
	e.now = now
	commands := e.commands[:e.config.Commands.Receive(e.commands[:])]
	for _, command := range commands {
		e.obey(ReadMessage(command))
	}
	busy = len(commands) > 0
	for range min(e.conns.Ready(now), perStep) {
		if c := e.conns.Next(); e.serve(c, lan, link) {
			e.wake(c)
		}
	}
	if e.conns.Ready(now) > 0 {
		blocked = !lan.Fits(1) || !link.Fits(1) || !e.config.Events.Fits(3)
		busy = busy || !blocked
	}
	return busy, blocked, e.conns.Due()
}

// ResetAll gives up every connection, so that no client waits for a node that is stopping.
func (e *Interceptor) ResetAll() {
	e.config.Ports = new(tcp.Ports)
	for c := range e.conns.All() {
		e.forget(c)
	}
}

// tell reports false if there is no room for the message. Copies leave room for all the rest.
func (e *Interceptor) tell(c *conn, m Message) bool {
	const reserved = 32
	events := e.config.Events
	if !events.Fits(1) || m.Kind <= Asked && !events.Fits(reserved) {
		return false
	}
	m.Conn = c.name
	events.Send(len(m.Append(events.Buffer()[:0])))
	return true
}
