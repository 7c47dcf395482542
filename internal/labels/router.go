package labels

import (
	"net/netip"
	"time"

	"refrain/internal/tcp"
)

// A router keeps the labelled bytes that come from the WAN, and sends them again to the LAN's clients.
type router struct {
	*common
	store   *store
	conns   conns[viewer, *viewer] // none if it is stateless
	payload [maxPayload]byte
}

// A viewer is a connection as a stateful router sees it. Its server.next is the end of what the client has been sent.
type viewer struct {
	conn
	serving
}

// serving is the part of a viewer that starts anew with each handshake.
type serving struct {
	content content // but for the label
	relays  bool    // a router nearer to the client has it in hand

	granted int64 // the end of what comes unasked
	asked   int64 // the end of what has been left to the nodes upstream
	ripe    int64 // the end of what they have left to this router
	fed     int64 // the end of what it has sent in their place

	overtaken bool // a router upstream has answered ahead of the server

	lacksTerms bool // it has joined in mid-flight, and only stores so far
	termsAsked int

	near   tcp.Sender // of all that the client has been sent
	far    tcp.Window // for what comes from upstream
	wan    tcp.RoundTrip
	helped bool // routers have sent bytes, so the server's own window is no guide
	losing bool // and only the server can make up for it

	answered bool // it has sent bytes that they have not been told of
	toldAck  int64
	toldAt   time.Duration
}

func newRouter(c *common) *router {
	flows := c.config.Flows
	n := &router{common: c, store: newStore(c.config.Memory)}
	n.conns.Table = tcp.NewTable[tcp.Key, viewer](flows)
	n.conns.canSpare = func(*viewer) bool { return true }
	return n
}

func (n *router) stateless() bool { return n.config.Flows == 0 }

// ignore leaves a connection, if there is one, to its hosts and the other nodes.
func (n *router) ignore(c *viewer) {
	if c != nil {
		c.phase = reset
		n.conns.heard(n.now, &c.conn)
	}
}

// distrust is for a host on the LAN that speaks in a server's name, since a gateway may send that back.
func (n *router) distrust(s *segment) {
	if s.data != nil && !n.sendsFor(s.From) {
		n.ignore(n.conns.open(s.DestinationKey(), n.common))
	} else {
		n.ignore(n.conns.Find(s.DestinationKey()))
	}
}

// fromLAN reports whether the segment passes.
func (n *router) fromLAN(s *segment) (passes bool) {
	if n.stateless() {
		n.answer(s)
		return true
	}
	n.distrust(s)
	if s.Has(tcp.SYN) {
		n.hearSYN(s)
		return true
	}
	c := n.conns.Find(s.SourceKey())
	if c != nil && c.phase == joining {
		n.confirm(c, s)
	}
	switch {
	case c == nil || c.phase != established:
		return true
	case s.Has(tcp.RST):
		c.hearReset(s)
		n.conns.heard(n.now, &c.conn)
		return true
	case !c.believes(s, c.server.next+partSize): // routers downstream may be ahead
		return true
	}
	n.fromClient(c, s)
	return false
}

func (n *router) hearSYN(s *segment) {
	if s.Has(tcp.ACK) || !suits(s) || n.exempt(s.From, s.To) {
		return
	}
	if c := n.conns.open(s.SourceKey(), n.common); c != nil {
		c.hearCall(s, n.now)
	} else {
		n.counters.Unwatched++
	}
}

func (n *router) hearSYNACK(c *viewer, s *segment) {
	ok, first := c.answers(s)
	switch {
	case !ok || !first:
	case s.data == nil || !suits(s):
		n.conns.Remove(c.id)
	default:
		c.agree(s)
		n.follow(c, s.From, s.VLANs)
		c.wan.Seed(n.now - c.call.at)
		c.toldAt = n.now
		n.noteOffer(s)
	}
}

func (n *router) follow(c *viewer, server netip.AddrPort, vlans uint32) {
	c.serving = serving{content: content{server: endpointOf(server), vlans: vlans}, toldAt: -tcp.Never}
	c.startWindows()
}

// noteOffer has the workers pass on all that goes to a segment's source.
func (n *router) noteOffer(s *segment) {
	word, mask := n.serverBit(s.From)
	word.Or(mask)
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
	c := n.conns.Find(s.DestinationKey())
	switch {
	case c != nil && s.Has(tcp.SYN):
		n.hearSYNACK(c, s)
		return true
	case c == nil || c.phase < established:
		n.join(s)
		return true
	case c.phase != established:
		return true
	}
	if !c.believesServer(s) || n.receive(c, s) {
		n.lan.pass(s.Frame)
	}
	n.serve(c)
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
	d, labelled := s.labelled()
	if labelled && d.length == 0 {
		end += d.promised
	}
	// A stateless router knows only an old timestamp. Its bytes are not stale if they lie where they were promised.
	stale := c.client.refuses(s) && (!labelled || !d.cached || !c.expects(start, d))
	unacked := c.client.next - c.client.position(s.Ack)
	plausible := s.Has(tcp.RST) || 0 <= unacked && unacked < clientReach && !stale
	return c.acked <= end && start <= c.room && plausible && s.Sound()
}

func (c *viewer) expects(start int64, d dataOption) bool {
	r := c.runs.holding(start)
	return r != nil && r.label == d.label && r.offsetOf(start) == d.offset && start+d.length <= r.end
}

// receive takes a server's segment that is believed, and reports whether the client is to have it now.
func (n *router) receive(c *viewer, s *segment) (passes bool) {
	if s.Has(tcp.RST) {
		n.ignore(c)
		return true
	}
	c.server.hear(s, &c.client)
	if s.terms != nil && c.lacksTerms {
		n.takeTerms(c, readTerms(s.terms))
	}
	start := c.server.position(s.Seq)
	end := start + s.length()
	behind := c.server.next < c.ripe && c.server.next < start
	if d, ok := s.labelled(); ok {
		if !n.keep(c.contentOf(d.label), d, s.Payload) {
			n.ignore(c)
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
		case early && !s.Has(tcp.FIN): // the client would take it for a sign of loss
			c.ripe, c.overtaken = max(c.ripe, end), true
			return false
		case d.cached && s.time != nil && s.Time != c.server.time: // a stateless router knows only an old one
			be.PutUint32(s.time[2:], c.server.time)
			s.Rewrite(s.Header)
		}
		c.labelled += uint64(d.length)
	}
	if !behind && !s.bare() {
		end += bit(s.Has(tcp.FIN))
		c.server.next = max(c.server.next, end)
		c.near.Sent(n.now, s.Seq, int(end-start))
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
