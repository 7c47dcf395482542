package mrtcp

import (
	"time"

	"refrain/internal/edge"
)

// A router keeps the labelled bytes that come from the WAN, and sends them again to the LAN's clients.
type router struct {
	*common
	store   *store
	conns   conns[viewer, *viewer] // none if it is stateless
	hungry  worklist[viewer]
	payload [maxPayload]byte
}

// A viewer is a connection as a stateful router sees it. Its server.next is the end of what the client has been sent.
type viewer struct {
	conn
	listed bool
	feeding
}

// feeding is the part of a viewer that starts anew with each handshake.
type feeding struct {
	content content // but for the label
	relays  bool    // a router nearer to the client has it in hand

	granted int64 // the end of what comes unasked
	asked   int64 // the end of what has been left to the nodes upstream
	ripe    int64 // the end of what they have left to this router
	fed     int64 // the end of what it has sent in their place

	near, far  window // for its own segments, and for theirs
	helped     bool   // routers have sent bytes, so the server's own window is no guide
	duplicates int
	losing     bool
	recoverAt  int64

	answered bool // it has sent bytes that they have not been told of
	toldAck  int64
	toldAt   time.Duration
}

func newRouter(c *common) *router {
	flows := c.config.Flows
	n := &router{common: c, store: newStore(c.config.Memory)}
	n.conns.Table = edge.NewTable[connKey, viewer](flows)
	n.hungry = worklist[viewer]{make([]*viewer, 0, flows), func(c *viewer) *bool { return &c.listed }}
	return n
}

func (n *router) stateless() bool { return n.config.Flows == 0 }

// forget leaves a connection to its hosts and the other nodes.
func (n *router) forget(key connKey) {
	if c := n.conns.Find(key); c != nil {
		c.phase = reset
		n.conns.Remove(key)
	}
}

// fromLAN reports whether the segment passes.
func (n *router) fromLAN(s *segment) (passes bool) {
	if n.stateless() {
		n.answer(s)
		return true
	}
	n.forget(keyToClient(s)) // a host here speaks in a server's name, and a gateway may send that back
	if s.has(edge.SYN) {
		n.hearSYN(s)
		return true
	}
	c := n.conns.Find(keyToServer(s))
	switch {
	case c == nil || c.phase != established:
		return true
	case s.has(edge.RST):
		c.hearReset(s)
		return true
	case !c.believes(s, c.server.next+partSize): // routers downstream may be ahead
		return true
	}
	n.fromClient(c, s)
	return false
}

func (n *router) hearSYN(s *segment) {
	if s.has(edge.ACK) || !suits(s) || n.exempt(s.From, s.To) {
		return
	}
	if c := n.conns.open(keyToServer(s), n.now); c != nil {
		c.hearCall(s)
	} else {
		n.counters.Unwatched++
	}
}

func (n *router) hearSYNACK(c *viewer, s *segment) {
	ok, first := c.answers(s)
	switch {
	case !ok || !first:
	case s.data == nil || !suits(s):
		n.forget(keyToClient(s))
	default:
		c.conn = agree(c.call, s, n.now)
		c.feeding = feeding{content: content{server: endpointOf(s.From), vlans: s.VLANs}}
		c.near = newWindow(initialSegments*c.mss, maxNear)
		c.far = c.firstFar()
		word, mask := n.serverBit(s.From)
		word.Or(mask)
	}
}

func (c *viewer) contentOf(label uint64) content {
	return content{c.content.server, c.content.vlans, label}
}

// fromServer reports whether the segment passes as it is.
func (n *router) fromServer(s *segment) (passes bool) {
	if n.stateless() {
		if d, ok := s.labelled(); ok && !n.exempt(s.To, s.From) && s.Sound() {
			n.keep(content{endpointOf(s.From), s.VLANs, d.label}, d, s.Payload)
		}
		return true
	}
	c := n.conns.Find(keyToClient(s))
	switch {
	case c == nil:
		return true
	case s.has(edge.SYN):
		n.hearSYNACK(c, s)
		return true
	case c.phase != established:
		return true
	}
	if !c.believesServer(s) || n.receive(c, s) {
		n.lan.pass(s.frame)
	}
	if n.feed(c) {
		n.hungry.add(c)
	}
	return false
}

// keep reports false if the label has stood for other bytes before.
func (n *router) keep(c content, d dataOption, payload []byte) (agrees bool) {
	added, agrees := n.store.write(c, d.offset, payload)
	n.counters.StoredBytes += uint64(added)
	if !agrees {
		n.counters.Conflicts++
	}
	return agrees
}

// believesServer reports whether the client would look at a segment, or at the bytes that a stub stands for.
func (c *viewer) believesServer(s *segment) bool {
	start := c.server.position(s.Seq)
	end := start + s.length()
	if d, ok := s.labelled(); ok && d.length == 0 {
		end += d.promised
	}
	unacked := c.client.next - c.client.position(s.Ack)
	return c.acked <= end && start <= c.room && (s.has(edge.RST) || 0 <= unacked && unacked < clientReach) && s.Sound()
}

// receive takes a server's segment that is believed, and reports whether the client is to have it now.
func (n *router) receive(c *viewer, s *segment) (passes bool) {
	if s.has(edge.RST) {
		c.phase = reset
		return true
	}
	c.server.hear(s)
	start := c.server.position(s.Seq)
	end := start + s.length()
	behind := c.server.next < c.ripe && c.server.next < start
	if d, ok := s.labelled(); ok {
		if !n.keep(c.contentOf(d.label), d, s.Payload) {
			c.phase = reset
			return true
		}
		c.learn(run{span: span{start, end + d.promised}, label: d.label, offset: d.offset})
		c.helped = c.helped || d.cached
		early := d.cached && start > c.server.next || behind && start == c.ripe
		switch {
		case c.relays:
		case d.length == 0:
			c.ripe = max(c.ripe, end+d.promised)
			return false
		case early && !s.has(edge.FIN): // the client would take it for a sign of loss
			c.ripe = max(c.ripe, end)
			return false
		case d.cached && s.time != nil && s.Time != c.server.time: // a stateless router knows only an old one
			be.PutUint32(s.time[2:], c.server.time)
			setChecksums(s.frame)
		}
		c.labelled += uint64(d.length)
	}
	if !behind && !s.bare() {
		c.server.next = max(c.server.next, end+bit(s.has(edge.FIN)))
	}
	return true
}

// learn notes what a DATA option says of the connection's bytes. Nothing is assumed of those between two runs.
func (c *viewer) learn(told run) {
	for i := range c.runs.count {
		r := &c.runs.slots[i]
		if r.label == told.label && r.offsetOf(told.start) == told.offset && told.start <= r.end && r.start <= told.end {
			r.start, r.offset = min(r.start, told.start), min(r.offset, told.offset)
			r.end = max(r.end, told.end)
			return
		}
	}
	if c.runs.add(told) {
		c.granted = min(told.start+c.grant(), told.end)
		c.asked = max(c.asked, c.granted)
	}
}

func (n *router) step(sweeps bool) {
	if sweeps {
		n.conns.sweep(n.now, sweepSize)
	}
	n.hungry.serve(n.feed)
}
