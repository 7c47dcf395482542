package labels

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"time"

	"refrain/internal/tcp"
)

const senderConns = 4096

// A sender stands in for the kernels of the LAN's servers.
type sender struct {
	*common
	conns   conns[origin, *origin]
	crossed [1024]crossing

	mac     hash.Hash
	scratch [2 * sha256.Size]byte
}

// An origin is a connection as the sender sees it.
type origin struct {
	conn
	course
}

// course is the part of an origin that starts anew with each handshake.
type course struct {
	exchange exchange
	adopted  bool // its handshake was before the node's start, so its window's scale is unknown
	guesses  int  // at how far the server of an adopted one has come, until it sends bytes
	narrow   bool // its path has no room for DATA
	tempo
	freshAt time.Duration // when the server last sent new bytes, or its SYN

	steered bool // a router says what may be sent
	router  uint16
	asked   int64 // the end of all that has been asked for or answered
	allowed int64 // that, and room for the server to finish a segment
	skipped spans // what routers have sent
	helped  bool  // bytes have been withheld, which upsets the server's timers
	losing  bool  // the last ACK has shown a gap

	toldAck, toldRoom int64
	holdsFIN          bool

	stub            run // bytes that have been withheld, since they have crossed for another client
	stubDue         bool
	stubAt, shyTill time.Duration
}

func newSender(c *common) *sender {
	n := &sender{common: c, mac: hmac.New(sha256.New, c.config.Secret[:])}
	n.conns.Table = tcp.NewTable[tcp.Key, origin](senderConns)
	n.conns.canSpare = func(c *origin) bool { return c.closed() || c.acked <= c.server.next && !c.holdsFIN }
	n.labelOf(endpoint{}, digest{}) // the first use allocates
	return n
}

// labelOf is an HMAC-SHA-256, cut to 64 bits, under a secret that is new at each start.
func (n *sender) labelOf(server endpoint, d digest) uint64 {
	message := be.AppendUint32(append(n.scratch[:0], server.address[:]...), server.port)
	n.mac.Reset()
	n.mac.Write(append(message, d[:]...))
	return be.Uint64(n.mac.Sum(n.scratch[:0]))
}

// hearSYN lowers the client's MSS, so that the server leaves room for DATA.
func (n *sender) hearSYN(s *segment) {
	if !suits(s) || n.exempt(s.From, s.To) {
		return
	}
	c := n.conns.open(s.SourceKey(), n.common)
	if c == nil {
		n.counters.Unwatched++
		return
	}
	if c.phase == calling {
		c.adopted = false
	}
	path := tcp.PathOf(&s.Segment)
	s.MSS = uint16(max(min(int(s.MSS), path.FitFrame(n.config.MaxFrame), maxPayload+dataSize+tcp.TimeSize), leastMSS))
	c.hearCall(s, n.now)
	s.ClampMSS(path.Size() + int(s.MSS) - dataSize)
}

// hearSYNACK adds an empty DATA option, which tells the routers that labels may follow.
func (n *sender) hearSYNACK(c *origin, s *segment) (passes bool) {
	ok, first := c.answers(s)
	options := dataOption{}.appendTo(s.packOptions(n.options[:0]))
	if !ok || !suits(s) || s.data != nil || len(options) > maxOptions {
		n.conns.Remove(c.id)
		return true
	}
	if first {
		c.agree(s)
		c.course = course{toldRoom: c.room}
	}
	c.freshAt = n.now
	n.link.resend(s, s.Header, options, nil)
	return false
}

func (n *sender) narrow(key tcp.Key) {
	if c := n.conns.Find(key); c != nil {
		c.narrow, c.steered = true, false
	}
}

// doubt is for a client's segment that the server may read, and the node does not.
func (n *sender) doubt(key tcp.Key) {
	if c := n.conns.Find(key); c != nil {
		c.exchange.stopped = true
	}
}

// fromServer reports whether the segment passes as it is.
func (n *sender) fromServer(s *segment) (passes bool) {
	c := n.conns.Find(s.DestinationKey())
	switch {
	case c == nil:
		return true
	case s.Has(tcp.SYN):
		return !s.Has(tcp.ACK) || n.hearSYNACK(c, s)
	case c.phase == reset || c.phase == calling && !c.adopted || !s.Sound():
		return true
	case c.client.refuses(s) && !s.Has(tcp.RST):
		return true
	case s.Has(tcp.RST):
		c.phase = reset
		n.conns.heard(n.now, &c.conn)
		h := s.Header
		h.Seq = c.server.seq(max(c.server.position(s.Seq), c.acked)) // the client may be ahead
		s.Rewrite(h)
		n.link.pass(s.Frame)
		return false
	case c.phase == calling:
		c.resume(s, n.now)
	}
	if c.guesses > 0 {
		c.guess(s)
	}
	if s.bare() {
		if c.server.position(s.Seq) < c.server.next {
			c.toldAck = -endless // it probes, so the client's answer must get through
		}
		c.server.hear(s, &c.client)
		n.link.pass(s.Frame)
		return false
	}
	n.findBodies(c, s)
	n.forward(c, s)
	n.conns.Wake(c.id)
	n.resetIfCutShort(c)
	return false
}

// resetIfCutShort ends a connection whose server has closed behind its client, which would never see that FIN.
func (n *sender) resetIfCutShort(c *origin) {
	if c.server.ended && c.acked > c.server.next {
		n.link.send(&c.server.path, tcp.Header{Seq: c.server.seq(c.acked), Flags: tcp.RST}, nil, nil)
	}
}

func (n *sender) findBodies(c *origin, s *segment) {
	if c.client.position(s.Ack) > c.client.next { // it has read what the node has not
		c.exchange.stopped = true
	}
	for {
		b, found := c.exchange.nextBody(c.server.position(s.Seq), s.Payload)
		if !found {
			return
		}
		if c.runs.add(run{span: b.span, label: n.labelOf(endpointOf(s.From), b.digest), offset: b.offset}) {
			n.counters.Labels++
		}
	}
}

// serve does what has been put off to the end of a batch, or until its time.
func (n *sender) serve(c *origin) {
	n.catchUp(c)
	if c.stubDue && n.now >= c.stubAt {
		n.sendStub(c)
	}
	_, next := c.ceiling(n.now)
	if c.stubDue {
		next = min(next, c.stubAt)
	}
	n.conns.WakeBy(c.id, next)
}
