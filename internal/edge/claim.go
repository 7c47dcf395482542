package edge

import "time"

// obey takes a command from the source. One that has come too late is ignored.
func (e *Edge) obey(m Message) {
	c := &e.conns[uint32(m.Conn)]
	if c.id != m.Conn || c.state == free || c.state == gone {
		return
	}
	asked := c.state.holds() && m.B == c.question
	switch {
	case c.state == claimed:
		e.obeyClaimed(c, &m)
		e.wake(c)
	case m.Kind == Ignore:
		e.forget(c)
	case m.Kind == Skip:
		c.skips, c.skipTo = true, m.A
	case m.Kind == Release && asked:
		e.release(c)
	case m.Kind == Wait && asked:
		e.setDeadline(c, drainWithin)
	case m.Kind == Claim && asked:
		c.state, c.claimAt = draining, m.A
		e.setDeadline(c, drainWithin)
		e.tryClaim(c)
	}
}

func (e *Edge) tryClaim(c *conn) {
	if Before(c.claimAt, c.serverNext) {
		e.release(c)
	}
	if c.state != draining || c.acked != c.claimAt {
		return
	}
	c.state, c.unsaid = claimed, true
	client, origin := &c.ends[Client], &c.ends[Origin]
	origin.resets, origin.resetSeq = true, c.clientNext

	mss := client.Agree(&c.offers[Client], &c.offers[Origin], e.longestSegment(c))
	client.out = outbox{Feeder: NewFeeder(c.claimAt, mss, int(c.window)<<client.scale)}
	client.in = newReceiver(c.clientNext, clientWindow)
	// With the clock far ahead, the client refuses whatever the server may still send.
	client.Clock = c.serverTime + 1<<24 - uint32(e.now/time.Millisecond)
	client.phase, client.heard = open, e.now
	for c.heldSize > 0 {
		var s Segment
		s.Parse(e.unhold(c, e.scratch))
		s.Ack, s.Window = c.acked, c.window // it may have been held for long
		e.receive(c, Client, &s)
	}
}

// longestSegment leaves room for the two tags that the LAN's longest frame allows for.
func (e *Edge) longestSegment(c *conn) int {
	return c.ends[Client].LongestSegment(e.config.MaxFrame)
}

func (e *Edge) dialMSS(c *conn) uint16 {
	const unstated = 536
	return uint16(min(max(int(c.offers[Client].MSS), unstated), e.longestSegment(c)))
}

func (e *Edge) obeyClaimed(c *conn, m *Message) {
	end := &c.ends[m.Side]
	if m.Kind == Dial {
		end.abort(e.pool)
		// The server's acknowledgements will be of bytes that the client has not sent, which every TCP refuses.
		c.dials++
		seq := c.ends[Client].in.Next + 1<<30 + c.dials%32<<24
		end.out = outbox{Feeder: Feeder{Una: seq, Next: seq, Highest: seq}}
		end.phase, end.number = dialling, m.B
		return
	}
	if m.Kind == Ignore || m.Kind == Abort && m.Side == Client {
		e.forget(c)
	}
	if end.phase != open && end.phase != dialling {
		return
	}
	switch m.Kind {
	case Reserve:
		end.out.asked += int(m.A)
	case Send:
		end.out.write(e.pool, m.Data)
	case Want:
		end.in.wanted += int(m.A)
	case Close:
		end.out.Closing, end.out.asked = true, 0
	case Abort:
		end.abort(e.pool)
	}
}

func (e *Edge) receive(c *conn, from Side, s *Segment) {
	if s.Odd || !s.Sound() {
		return
	}
	end, alive := &c.ends[from], true
	switch end.phase {
	case open:
		alive = end.receive(e.pool, e.now, s)
	case dialling:
		alive = end.answered(e.now, s, e.dialMSS(c))
	default:
		end.refuse(s)
	}
	if !alive {
		end.phase = failed // so that no reset is sent back
		e.fail(c, from)
	}
	e.wake(c)
}

// fail ends a connection. What the origin has sent before is still passed on.
func (e *Edge) fail(c *conn, side Side) {
	if side == Client {
		e.forget(c)
		return
	}
	c.ends[Origin].phase = failed
	c.ends[Origin].out.Deadline = 0
	e.wake(c)
}

// serve gives a connection its turn, and reports whether it needs another.
func (e *Edge) serve(c *conn, lan, link Port) (more bool) {
	if c.state.holds() {
		return false
	}
	more = e.forward(c, link)
	if c.state == claimed {
		c.unsaid = c.unsaid && !e.tell(c, Message{Kind: Claimed})
		more = c.unsaid || !e.report(c, Client) || !e.report(c, Origin)
	}
	client, origin := &c.ends[Client], &c.ends[Origin]
	more = client.transmit(e.pool, e.now, lan) || more
	more = origin.transmit(e.pool, e.now, link) || more
	if origin.phase == dialling && origin.out.Deadline == 0 {
		if !link.Fits(1) {
			return true
		}
		origin.sendSYN(e.now, link, e.dialMSS(c))
	}
	switch {
	case c.state == claimed && client.finished():
		client.release(e.pool)
		e.forget(c)
	case c.state == claimed:
		e.schedule(c)
	case c.state == gone && !more && !c.isReady:
		if c.known && !e.tell(c, Message{Kind: Closed}) {
			return true
		}
		c.state = free
		e.free = append(e.free, c)
	}
	return more
}

// report passes on what an endpoint has for the source. It returns false if there was no room for all.
func (e *Edge) report(c *conn, side Side) bool {
	end, events := &c.ends[side], e.config.Events
	if end.phase != open && end.phase != failed {
		return true
	}
	m := Message{Side: side, Conn: c.id, B: end.number}
	for end.in.waiting() > 0 && end.in.wanted > 0 {
		if !events.Fits(1) {
			return false
		}
		m.Kind = Received
		buffer := events.Buffer()
		m.Append(buffer[:0])
		events.Send(messageHeader + end.in.read(e.pool, buffer[messageHeader:]))
	}
	if !events.Fits(2) {
		return false
	}
	if end.in.waiting() == 0 && end.in.ended() && !end.in.told {
		m.Kind, end.in.told = Ended, true
		e.tell(c, m)
	}
	if end.phase == failed && end.in.waiting() == 0 {
		m.Kind = Failed
		e.tell(c, m)
		end.release(e.pool)
	}
	if end.phase != open {
		return true
	}
	if n := end.out.grant(e.pool); n > 0 {
		m.Kind, m.A = Granted, uint32(n)
		e.tell(c, m)
	}
	return true
}
