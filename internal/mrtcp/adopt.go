package mrtcp

import "time"

// adopt starts to follow a connection that a router has in hand, after the sender's restart.
// Its client may be ahead of the server, which would ignore it for good.
func (n *sender) adopt(s *segment) {
	if c := n.conns.open(keyToServer(s), n.now); c != nil {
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
