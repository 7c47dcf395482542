package labels

import (
	"time"

	"refrain/internal/tcp"
)

// fromClient turns an ACK into one that the server can take. It reports whether the segment passes as it is.
func (n *sender) fromClient(s *segment) (passes bool) {
	if s.Has(tcp.SYN) {
		if !s.Has(tcp.ACK) {
			n.hearSYN(s)
		}
		return true
	}
	c := n.conns.Find(s.SourceKey())
	switch {
	case c == nil && s.ack != nil && s.bare() && s.Sound():
		n.adopt(s)
		return true
	case c == nil || c.phase != established:
		return true
	case s.Has(tcp.RST):
		c.hearReset(s)
		n.conns.heard(n.now, &c.conn)
		return true
	case !c.believes(s, c.promised()+bit(c.adopted)*partSize):
		if len(s.Payload) > 0 {
			n.doubt(s.SourceKey())
		}
		return true
	}
	if c.roundTrip == 0 {
		c.roundTrip = min(max(n.now-c.freshAt, 1), longestTrip)
	}
	if len(s.Payload) > 0 {
		c.exchange.readRequests(c.client.position(s.Seq), s.Payload, c.client.next)
	}
	ack := c.server.position(s.Ack)
	gap := s.ShowsGap(s.Ack)
	c.losing = gap || ack == c.acked && s.bare() && s.Window == c.client.window
	c.heed(s, ack)
	c.hearClient(s)
	n.conns.heard(n.now, &c.conn)
	if s.query != nil && !c.adopted {
		n.tellTerms(c)
	}
	c.skipped.dropBefore(c.acked)
	n.resetIfCutShort(c)

	lowered, units := c.offer(n.now, ack)
	if lowered < ack && s.bare() && !gap && !c.isNews(lowered, units) {
		return false // it would look like a sign of loss
	}
	h := s.Header
	h.Ack, h.Window = c.tell(lowered, units)
	if s.Has(tcp.FIN) {
		// A server that sees the client leave stops sending, and logs half a response.
		c.holdsFIN = ack > c.server.next
	}
	if c.holdsFIN {
		h.Flags &^= tcp.FIN
		h.Seq = c.client.seq(min(c.client.position(s.Seq), c.client.next-1))
	}
	if h != s.Header {
		s.Rewrite(h)
	}
	n.lan.pass(s.Frame)
	return false
}

// heed takes what the routers say in a client's segment.
func (c *origin) heed(s *segment, ack int64) {
	if s.ack == nil || c.narrow {
		c.steered = c.steered && !c.disowns(s)
		return
	}
	a := readAck(s.ack)
	for _, r := range c.runs.all() {
		next, ok := r.locate(a.label, a.next)
		if !ok || next < ack {
			continue
		}
		c.steered, c.router = true, a.router
		if r.open {
			return
		}
		if a.answered && next > c.asked {
			c.skipped.add(span{c.asked, next}) // if there is no room, they are sent twice
		}
		c.asked = max(c.asked, min(next+a.credit, r.end))
		c.allowed = max(c.allowed, c.asked)
		if end := next + a.credit; a.resumes && end == c.asked {
			c.allowed = min(end+c.overhang(), r.end)
			c.skipped.add(span{end, c.allowed})
		}
		return
	}
}

// limit returns how far the routers let the server send. It is not exact where the server must be let finish a segment.
func (c *origin) limit() (end int64, exact bool) {
	if !c.steered {
		return endless, false
	}
	position := max(c.allowed, c.acked)
	r := c.runs.from(position)
	if r == nil {
		// Another labelled response may follow, and by now the server's own window is no guide.
		if last := c.runs.last(); last != nil && !last.open && c.server.next <= last.end {
			return last.end + c.grant() + c.mss, false
		}
		return endless, false
	}
	if r.open {
		return endless, false
	}
	part := r.part(max(position, r.start))
	if granted := part.start + c.grant(); position <= granted && c.server.next < granted {
		return granted + c.mss - 1, false
	}
	return position, true
}

// offer returns an ACK of no more than the server has sent, which it would ignore, and the window to go with it.
func (c *origin) offer(now time.Duration, ack int64) (lowered, window int64) {
	lowered = min(ack, c.server.next)
	most, _ := c.ceiling(now)
	if !c.client.ended { // or nothing is left to spoil
		lowered = min(lowered, most)
	}
	if c.adopted {
		return lowered, int64(c.client.window)
	}
	unit := int64(1) << c.scale
	limit, exact := c.limit()
	if !exact || unit > c.mss {
		limit += unit - 1
	}
	// It must be able to resend all that it has sent, and to send the last few bytes that a router waits for.
	limit = max(limit, c.server.next)
	if lowered < limit {
		limit = max(limit, lowered+unit)
	}
	window = min((min(c.room, limit)-lowered)/unit, 1<<16-1)
	return lowered, max(window, 0)
}

func (c *origin) isNews(lowered, units int64) bool {
	return lowered > c.toldAck || lowered+units<<c.scale > c.toldRoom
}

func (c *origin) tell(lowered, units int64) (number uint32, window uint16) {
	if lowered >= c.toldAck {
		c.toldAck, c.toldRoom = lowered, lowered+units<<c.scale
	}
	return c.server.seq(lowered), uint16(units)
}

// catchUp sends the server an ACK in the client's name, if what it has sent since the last allows a better one.
func (n *sender) catchUp(c *origin) {
	if c.roundTrip == 0 {
		return // the client has not been heard
	}
	lowered, units := c.offer(n.now, c.acked)
	finishes := c.holdsFIN && c.server.next >= c.acked
	if !c.isNews(lowered, units) && !finishes {
		return
	}
	h := tcp.Header{Seq: c.client.seq(c.client.next - bit(c.holdsFIN)), Flags: tcp.ACK}
	h.Ack, h.Window = c.tell(lowered, units)
	if finishes {
		h.Flags |= tcp.FIN
		c.holdsFIN = false
	}
	n.lan.send(&c.client.path, h, c.timeOption(n.options[:0], &c.client, &c.server), nil)
}
