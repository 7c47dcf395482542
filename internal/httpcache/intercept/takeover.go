package intercept

import (
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

// resetWithin is how long a client's reset waits for the bytes before it.
const resetWithin = 2 * time.Second

// obey takes a command from the source. One that has come too late is ignored.
func (e *Interceptor) obey(m Message) {
	c := e.conns.At(tcp.ID(m.Conn))
	if c == nil || c.name != m.Conn || c.state == gone {
		return
	}
	asked := c.state.holds() && m.B == c.question
	switch {
	case c.state == proxied:
		e.obeyProxied(c, &m)
		e.wake(c)
	case m.Kind == Ignore:
		e.forget(c)
	case m.Kind == Skip:
		c.skips, c.skipTo = true, m.A
	case m.Kind == Release && asked:
		e.release(c)
	case m.Kind == Wait && asked:
		e.setDeadline(c, drainWithin)
	case m.Kind == TakeOver && asked:
		c.state, c.takeOverAt = draining, m.A
		e.setDeadline(c, drainWithin)
		e.tryTakeOver(c)
	}
}

func (e *Interceptor) tryTakeOver(c *conn) {
	if tcp.Before(c.takeOverAt, c.serverNext) {
		e.release(c)
	}
	if c.state != draining || c.acked != c.takeOverAt {
		return
	}
	c.state, c.unsaid = proxied, true
	c.deadline = tcp.Never
	c.ends[Origin].Abort(c.clientNext)

	client := &c.ends[Client]
	client.begin(e.pool, open, c.takeOverAt)
	client.in.Open(e.pool, c.clientNext)
	client.Agree(e.now, &c.greetings[Client], &c.greetings[Origin], e.config.MaxFrame)
	client.Recent.Note(e.now, c.echoes[Origin])
	// With the clock far ahead, the client refuses whatever the server may still send.
	c.clock = c.serverTime + 1<<24 - uint32(e.now/time.Millisecond)
	for c.held.Held() > 0 {
		var s tcp.Segment
		s.Parse(e.unhold(c, e.scratch))
		s.Ack, s.Window = c.acked, c.window // it may have been held for long
		e.receive(c, Client, &s)
	}
}

func (e *Interceptor) dialMSS(c *conn) uint16 {
	const unstated = 536
	return uint16(min(max(int(c.greetings[Client].MSS), unstated), c.ends[Client].Path.FitFrame(e.config.MaxFrame)))
}

func (e *Interceptor) obeyProxied(c *conn, m *Message) {
	end := &c.ends[m.Side]
	switch {
	case m.Kind == Dial:
		end.abort()
		// The server's acknowledgements will be of bytes that the client has not sent, which every TCP refuses.
		c.dials++
		end.begin(e.pool, dialling, c.ends[Client].in.Next+1<<30+c.dials%32<<24)
		end.number = m.B
	case m.Kind == Ignore:
		e.forget(c)
	case m.Kind == Abort && m.Side == Client:
		c.deadline = min(c.deadline, e.now+resetWithin)
	case m.Kind == Abort:
		end.abort()
	case end.phase != open && end.phase != dialling:
	case m.Kind == Want:
		end.wanted += int(m.A)
	case m.Kind == Finish:
		end.in.FinAcked = end.in.Ended()
	case end.out.Ended():
	case m.Kind == Reserve:
		end.asked += int(m.A)
	case m.Kind == Send:
		end.out.Write(m.Data)
	case m.Kind == Close:
		end.out.End()
		end.asked = 0
	}
}

func (e *Interceptor) receive(c *conn, from Side, s *tcp.Segment) {
	end, verdict := &c.ends[from], tcp.Stray
	switch {
	case s.Odd:
	case end.phase == open:
		verdict = end.Check(e.now, s)
	case end.phase != dialling:
		end.Refuse(s)
	case !e.answered(c, s):
		verdict = tcp.Reset
	}
	if verdict == tcp.Genuine {
		end.Take(s)
		e.conns.Use(e.now, c.id)
	}
	if verdict == tcp.Genuine && from == Client {
		c.ends[Origin].Path.Follow(s)
	}
	if verdict == tcp.Reset {
		end.phase = failed // so that no reset is sent back
		e.fail(c, from)
	}
	e.wake(c)
}

// tooBig shortens the segments to a host behind a narrower link. It reports whether the frame was about those.
func (e *Interceptor) tooBig(f *packet.Frame, side Side) bool {
	complaint, ok := tcp.ParseTooBig(f)
	if !ok {
		return false
	}
	client, server := complaint.To, complaint.From
	if side == Origin {
		client, server = server, client
	}
	c := e.conns.Find(tcp.KeyOf(client, server, complaint.VLANs))
	if c == nil || c.ends[side].phase != open {
		return false
	}
	c.ends[side].TooBig(&complaint)
	e.wake(c)
	return true
}

// fail ends a connection. What the origin has sent before is still passed on.
func (e *Interceptor) fail(c *conn, side Side) {
	if side == Client {
		e.forget(c)
		return
	}
	c.ends[Origin].phase = failed
}

// serveProxied reports whether the connection has more to do.
func (e *Interceptor) serveProxied(c *conn, lan, link tcp.Port) (more bool) {
	client, origin := &c.ends[Client], &c.ends[Origin]
	if !origin.expire(e.now) {
		e.fail(c, Origin)
	}
	c.unsaid = c.unsaid && !e.tell(c, Message{Kind: Proxied})
	more = c.unsaid || !e.report(c, Client) || !e.report(c, Origin)

	client.Clock.Value = c.clock + uint32(e.now/time.Millisecond)
	origin.in.FinAcked = origin.in.Ended() && client.out.FinAcked
	alive := client.expire(e.now)
	more = client.transmit(e.now, lan) || more
	more = origin.transmit(e.now, link) || !origin.dial(e.now, link, e.dialMSS(c)) || more
	aborts := c.deadline != tcp.Never && client.out.Held() == 0
	if !alive || aborts || client.Closed() && !more {
		e.forget(c)
		return true
	}
	e.conns.WakeBy(c.id, min(client.deadline(e.now), origin.deadline(e.now)))
	return more
}

// report passes on what an endpoint has for the source. It returns false if there was no room for all.
func (e *Interceptor) report(c *conn, side Side) bool {
	end, events := &c.ends[side], e.config.Events
	if end.phase != open && end.phase != failed {
		return true
	}
	m := Message{Side: side, Conn: c.name, A: end.out.Start - end.first, B: end.number}
	for end.in.Held() > 0 && end.wanted > 0 {
		if !events.Fits(1) {
			return false
		}
		m.Kind = Received
		buffer := events.Buffer()
		m.Append(buffer[:0])
		events.Send(messageHeader + end.read(e.now, buffer[messageHeader:]))
	}
	if !events.Fits(3) {
		return false
	}
	if end.in.Held() == 0 && end.in.Ended() && !end.toldEnd {
		m.Kind, end.toldEnd = Ended, true
		e.tell(c, m)
	}
	if end.out.FinAcked && !end.toldDelivery {
		m.Kind, end.toldDelivery = Delivered, true
		e.tell(c, m)
	}
	if end.phase == failed && end.in.Held() == 0 {
		m.Kind = Failed
		e.tell(c, m)
		end.release()
	}
	if end.phase != open {
		return true
	}
	if n := end.grant(); n > 0 {
		m.Kind, m.A = Granted, uint32(n)
		e.tell(c, m)
	}
	return true
}
