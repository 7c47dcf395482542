package labels

import (
	"time"

	"refrain/internal/tcp"
)

// adopt starts to follow a connection that a router has in hand, after the sender's restart.
// Its client may be ahead of the server, which would ignore it for good.
func (n *sender) adopt(s *segment) {
	if c := n.conns.open(s.SourceKey(), n.common); c != nil {
		c.client, c.timed = newHost(s, s.Seq), s.Timed
		c.course = course{adopted: true}
	}
}

// resume takes the server's first segment after adopt.
func (c *origin) resume(s *segment, now time.Duration) {
	c.phase, c.freshAt = established, now
	c.acked, c.toldAck = -partSize, -endless // until the client says
	c.server = newHost(s, s.Seq)
	c.exchange.stopped = true
	c.guesses = 1
}

// guess finds how far the server has come. An empty segment lies there or, if it probes a
// closed window, one byte back. Nothing tells them apart, so both are tried in turn.
func (c *origin) guess(s *segment) {
	if !s.bare() {
		c.guesses = 0
		c.server.next = min(c.server.next, c.server.position(s.Seq))
		return
	}
	c.guesses++
	c.server.next = c.server.position(s.Seq) + int64(c.guesses%2)
	c.toldAck = -endless
}

// A router takes up a connection in mid-flight, after its restart or a change of route. The server's segments
// have all that it needs but the terms of the handshake, for which it asks the sender.
const termsTries, termsEvery = 8, 250 * time.Millisecond

// join takes a labelled segment of a connection that the router does not follow.
func (n *router) join(s *segment) {
	d, ok := s.labelled()
	if !ok || d.length == 0 || s.Has(tcp.SYN|tcp.RST) || n.exempt(s.To, s.From) || !s.Sound() {
		return
	}
	c := n.conns.open(s.DestinationKey(), n.common)
	if c == nil {
		return
	}
	if c.phase == calling {
		c.phase, c.timed = joining, s.Timed
		c.server = newHost(s, s.Seq)
		n.noteOffer(s)
	}
	c.server.next = max(c.server.next, c.server.position(s.End()))
}

// confirm takes the client's segment after join. Nothing is stored until it acknowledges some of what has passed.
func (n *router) confirm(c *viewer, s *segment) {
	ack := c.server.position(s.Ack)
	near := max(tcp.Distance(c.server.ack, s.Seq), tcp.Distance(s.Seq, c.server.ack)) < clientReach
	if s.Flags&(tcp.ACK|tcp.RST) != tcp.ACK || ack <= 0 || ack > c.server.next || !near || !s.Sound() {
		return
	}
	const largestScale = 14
	c.phase, c.client = established, newHost(s, s.Seq)
	c.acked, c.scale = ack, largestScale
	c.mss = leastMSS
	n.follow(c, s.To, s.VLANs)
	c.lacksTerms, c.call.at = true, n.now
}

// askTerms sends a client's segment on, now and then with the question. An earlier release's sender never answers.
func (n *router) askTerms(c *viewer, s *segment) {
	options := s.packOptions(n.options[:0])
	if c.termsAsked == termsTries || n.now < c.toldAt+termsEvery || !s.bare() || s.query != nil || len(options)+querySize > maxOptions {
		n.link.pass(s.Frame)
		return
	}
	c.termsAsked++
	c.toldAt = n.now
	n.link.resend(s, s.Header, appendQuery(options), nil)
}

func (n *sender) tellTerms(c *origin) {
	h := tcp.Header{Seq: c.server.seq(max(c.server.next, c.acked)), Ack: c.server.ack, Flags: tcp.ACK, Window: c.server.window}
	options := termsOption{c.scale, c.sack, c.mss}.appendTo(c.timeOption(n.options[:0], &c.server, &c.client))
	n.link.send(&c.server.path, h, options, nil)
}

func (n *router) takeTerms(c *viewer, t termsOption) {
	if t.scale > c.scale || t.mss < leastMSS-c.optionRoom() || t.mss > maxPayload {
		return
	}
	c.scale, c.sack = t.scale, t.sack
	c.mss, c.lacksTerms = t.mss, false
	c.room = c.acked + int64(c.client.window)<<c.scale
	c.wan.Seed(n.now - c.call.at)
	c.startWindows()
	// What has passed while the question was under way is the server's window, which must not be taken back.
	c.far = tcp.NewWindow(max(c.far.Size, int(min(2*c.server.next, tcp.MaxHeld))), int(c.mss))
	c.asked = max(c.asked, c.server.next)
}
