package mrtcp

import (
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"time"

	"refrain/internal/edge"
	"refrain/internal/packet"
)

const senderConns = 4096

// A sender stands in for the kernels of the LAN's servers.
type sender struct {
	*common
	conns   conns[origin, *origin]
	later   worklist[origin]
	crossed [1024]crossing

	mac     hash.Hash
	scratch [2 * sha256.Size]byte
}

// An origin is a connection as the sender sees it.
type origin struct {
	conn
	listed bool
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
	n.conns.Table = edge.NewTable[connKey, origin](senderConns)
	n.later = worklist[origin]{make([]*origin, 0, senderConns), func(c *origin) *bool { return &c.listed }}
	n.labelOf(endpoint{}, digest{}) // the first use allocates
	return n
}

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
	c := n.conns.open(keyToServer(s), n.now)
	if c == nil {
		n.counters.Unwatched++
		return
	}
	if c.phase == calling {
		c.adopted = false
	}
	const tags = 8
	headers, network := s.Headers()
	fits := n.config.MaxFrame - tags - packet.EthernetSize - (len(headers) - network)
	s.MSS = uint16(max(min(int(s.MSS), fits, maxPayload+dataSize+paddedTimeSize), leastMSS))
	c.hearCall(s)
	var layout packet.Layout
	layout.Parse(s.frame)
	layout.ClampMSS(s.frame, len(headers)+int(s.MSS)-dataSize)
}

// hearSYNACK adds an empty DATA option, which tells the routers that labels may follow.
func (n *sender) hearSYNACK(c *origin, s *segment) (passes bool) {
	ok, first := c.answers(s)
	options := dataOption{}.appendTo(s.packOptions(n.options[:0]))
	if !ok || !suits(s) || s.data != nil || len(options) > maxOptions {
		n.conns.Remove(keyToClient(s))
		c.phase = reset
		return true
	}
	if first {
		c.conn = agree(c.call, s, n.now)
		c.course = course{toldRoom: c.room}
	}
	c.freshAt = n.now
	h := headerOf(s)
	n.link.send(&h, s.control(), options, nil)
	return false
}

func (n *sender) narrow(key connKey) {
	if c := n.conns.Find(key); c != nil {
		c.narrow, c.steered = true, false
	}
}

// doubt is for a client's segment that the server may read, and the node does not.
func (n *sender) doubt(key connKey) {
	if c := n.conns.Find(key); c != nil {
		c.exchange.stopped = true
	}
}

// fromServer reports whether the segment passes as it is.
func (n *sender) fromServer(s *segment) (passes bool) {
	c := n.conns.Find(keyToClient(s))
	switch {
	case c == nil:
		return true
	case s.has(edge.SYN):
		return !s.has(edge.ACK) || n.hearSYNACK(c, s)
	case c.phase == reset || c.phase == calling && !c.adopted || !s.Sound():
		return true
	case s.has(edge.RST):
		c.phase = reset
		control := s.control()
		control.seq = c.server.seq(max(c.server.position(s.Seq), c.acked)) // the client may be ahead
		s.rewrite(control)
		n.link.pass(s.frame)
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
		c.server.hear(s)
		n.link.pass(s.frame)
		return false
	}
	n.findBodies(c, s)
	n.forward(c, s)
	n.later.add(c)
	n.resetIfCutShort(c)
	return false
}

// resetIfCutShort ends a connection whose server has closed behind its client, which would never see that FIN.
func (n *sender) resetIfCutShort(c *origin) {
	if c.server.ended && c.acked > c.server.next {
		n.link.send(&c.server.header, control{seq: c.server.seq(c.acked), flags: edge.RST}, nil, nil)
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

func (n *sender) step(sweeps bool) (due time.Duration) {
	if sweeps {
		n.conns.sweep(n.now, sweepSize)
	}
	due = never
	n.later.serve(func(c *origin) bool {
		if c.phase != established {
			return false
		}
		n.catchUp(c)
		if c.stubDue && n.now >= c.stubAt {
			n.sendStub(c)
		}
		_, next := c.ceiling(n.now)
		if c.stubDue {
			next = min(next, c.stubAt)
		}
		due = min(due, next)
		return next != never
	})
	return due
}
