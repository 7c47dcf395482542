package intercept

import (
	"time"

	"refrain/internal/tcp"
)

const (
	// answerWithin is how long a request is held for the source. It says itself when it expects to need over 5 ms.
	answerWithin = 25 * time.Millisecond
	// drainWithin is how long a pipelined request is held for the responses before it.
	drainWithin = 10 * time.Second
	shyFor      = 100 * time.Millisecond
	maxHeld     = 32 << 10
)

// fromClient reports whether the segment goes on.
func (e *Interceptor) fromClient(s *tcp.Segment) bool {
	c := e.conns.Find(s.SourceKey())
	calls := s.Flags&(tcp.SYN|tcp.ACK|tcp.RST) == tcp.SYN
	switch {
	case c != nil && c.state == proxied && (!calls || !c.ends[Client].in.Ended() || !c.ends[Client].out.FinAcked):
		e.receive(c, Client, s)
		return false
	case calls:
		if c == nil || c.greetings[Client].Next != s.Seq+1 || len(s.Payload) > 0 {
			e.call(c, s)
		}
		return true
	case c == nil:
		return true
	case s.Odd || s.Has(tcp.RST) || c.state == calling || s.TTL < c.clientTTL: // the last might not reach the server
		e.forget(c)
		return true
	}
	if _, fresh := e.hear(c, Client, s); !fresh {
		return true
	}
	e.noteAck(c, s)
	switch {
	case c.state == proxied || c.state == gone: // by that acknowledgement
		return c.state == gone || e.fromClient(s)
	case s.Bare():
		return true
	case tcp.Before(s.Seq, c.clientNext) && !tcp.Before(c.clientNext, s.End()): // the server may lack it, and what is held waits for that
	case c.state.holds() && e.hold(c, s), c.state == watched && e.ask(c, s):
		return false
	case c.state.holds():
		e.release(c)
	}
	e.pass(c, s)
	return true
}

// hear returns a segment's timestamp, and reports false if the other host will refuse the segment for it.
func (e *Interceptor) hear(c *conn, from Side, s *tcp.Segment) (stamp uint32, fresh bool) {
	o := s.ReadOptions()
	if o.Timed && c.greetings[Origin].Timed {
		if tcp.Before(o.Time, c.echoes[1-from]) {
			return 0, false
		}
		if acks := [...]uint32{c.serverNext, c.clientNext}; s.Ack == acks[from] || from == Client && s.Ack-c.acked <= c.serverNext-c.acked {
			c.echoes[from] = tcp.Later(c.echoes[from], o.Echo)
		}
	}
	e.conns.Use(e.now, c.id)
	return o.Time, true
}

func (e *Interceptor) call(c *conn, s *tcp.Segment) {
	if c != nil {
		c.ends[Client].release() // a reset would hit the new one
		c.ends[Origin].release()
		e.forget(c)
	}
	greeting := s.Greeting()
	if s.Odd || greeting.Foreign || len(s.Payload) > 0 || e.exempt(s.From, s.To) {
		return
	}
	if c = e.add(s.SourceKey()); c != nil {
		c.ends[Origin].Path.Follow(s)
		c.ends[Client].Path.Heed(s)
		c.greetings[Client], c.greetedAt = greeting, e.now
		c.clientNext, c.clientTTL = greeting.Next, s.TTL
	}
}

func (e *Interceptor) noteAck(c *conn, s *tcp.Segment) {
	if !s.Has(tcp.ACK) || tcp.Before(s.Ack, c.acked) || tcp.Before(c.serverNext, s.Ack) {
		return
	}
	c.acked, c.window = s.Ack, s.Window
	if trip := &c.ends[Client].Trip; trip.Smoothed == 0 {
		trip.Seed(e.now - c.greetedAt)
	}
	if c.serverDone && c.acked == c.serverNext {
		e.forget(c)
	} else if c.state == draining {
		e.tryTakeOver(c)
	}
}

// pass notes a segment of the client's that goes on to the server.
func (e *Interceptor) pass(c *conn, s *tcp.Segment) {
	if tcp.Before(c.clientNext, s.End()) {
		c.clientNext = s.End()
	}
	e.copy(c, Client, s)
}

func (e *Interceptor) copy(c *conn, from Side, s *tcp.Segment) {
	if len(s.Payload) > 0 && c.state != gone && !e.tell(c, Message{Kind: Copied, Side: from, Data: s.Frame}) {
		e.Counters.Unwatched++
		e.forget(c)
	}
}

// fromServer reports whether the segment goes on.
func (e *Interceptor) fromServer(s *tcp.Segment) bool {
	c := e.conns.Find(s.DestinationKey())
	switch {
	case c == nil:
	case c.state == proxied:
		e.receive(c, Origin, s)
		return false
	case s.Odd || s.Has(tcp.RST):
		e.forget(c)
	case c.state == calling:
		e.accept(c, s)
	case s.Has(tcp.SYN):
		if s.Seq+1 != c.acked && c.acked == c.serverNext { // the server has started afresh, and the client may follow either
			e.forget(c)
		}
	default:
		e.follow(c, s)
	}
	return true
}

func (e *Interceptor) accept(c *conn, s *tcp.Segment) {
	if s.Flags&(tcp.SYN|tcp.ACK) != tcp.SYN|tcp.ACK || s.Ack != c.clientNext {
		return
	}
	greeting := s.Greeting()
	c.greetings[Origin], c.serverTime = greeting, greeting.Time
	c.echoes = [2]uint32{greeting.Time, c.greetings[Client].Time}
	c.ends[Client].Path.Follow(s)
	c.serverNext, c.acked = greeting.Next, greeting.Next
	about := About{ServerOf(s.From, s.VLANs), s.TTL, e.now - c.greetedAt}
	opened := Message{Kind: Opened, A: c.clientNext, B: c.serverNext, Data: about.append(e.scratch[:0])}
	c.known = !greeting.Foreign && len(s.Payload) == 0 && e.tell(c, opened)
	c.state, c.greetedAt = watched, e.now
	if !c.known {
		e.Counters.Unwatched++
		e.forget(c)
	}
}

func (e *Interceptor) follow(c *conn, s *tcp.Segment) {
	stamp, fresh := e.hear(c, Origin, s)
	if !fresh {
		return
	}
	end := s.End()
	if s.Has(tcp.FIN) {
		c.serverDone = true
		end++
	}
	if !tcp.Before(end, c.serverNext) {
		c.serverNext, c.serverTime = end, stamp
		c.ends[Client].Path.Follow(s)
	}
	if c.state.holds() && (c.serverDone || c.state == draining && tcp.Before(c.takeOverAt, end)) {
		e.release(c)
	}
	c.skips = c.skips && !tcp.Before(c.skipTo, s.Seq)
	if !c.skips || tcp.Before(c.skipTo, s.End()) {
		e.copy(c, Origin, s)
	}
}

// ask holds a request that the source may be able to answer, and reports whether it has.
func (e *Interceptor) ask(c *conn, s *tcp.Segment) bool {
	names := e.config.Names
	if s.Seq != c.clientNext || c.serverDone || c.held.Held() > 0 || e.now < e.shyUntil || names.Busy.Load() {
		return false
	}
	server := ServerOf(s.To, s.VLANs)
	if !names.hasAny(&server, s.Payload) || e.pool.Free() < e.pool.Chunks()/16 || !s.Sound() {
		return false
	}
	c.question++
	c.heldNext = s.Seq
	if !e.tell(c, Message{Kind: Asked, A: s.Seq, B: c.question, Data: s.Payload}) || !e.hold(c, s) {
		return false
	}
	c.ends[Origin].Path.Follow(s)
	c.state = holding
	e.setDeadline(c, answerWithin)
	return true
}

// hold reports false if there is no room.
func (e *Interceptor) hold(c *conn, s *tcp.Segment) bool {
	if len(s.Payload) > 0 && !tcp.Before(c.heldNext, s.End()) && !tcp.Before(s.Seq, c.clientNext) {
		return true // it is held already
	}
	if c.held.Held() == 0 {
		c.held.Close()
		c.held.Open(e.pool, 0)
	}
	size := 2 + len(s.Frame)
	if c.held.Held()+size > maxHeld || c.held.Reserved() > 0 || c.held.Reserve(size) < size {
		return false
	}
	c.held.Write(be.AppendUint16(e.scratch[:0], uint16(len(s.Frame))))
	c.held.Write(s.Frame)
	if s.Seq == c.heldNext {
		c.heldNext = s.End()
	}
	return true
}

// unhold moves the first held frame to dst.
func (e *Interceptor) unhold(c *conn, dst []byte) []byte {
	c.held.Read(c.held.Start, dst[:2])
	frame := dst[:be.Uint16(dst)]
	c.held.Read(c.held.Start+2, frame)
	c.held.Consume(2 + len(frame))
	if c.held.Held() == 0 {
		c.held.Close()
	}
	return frame
}

// release lets the held frames go on, when the connection is next served.
func (e *Interceptor) release(c *conn) {
	c.state = watched
	e.wake(c)
}

// forward sends the frames that were released. It reports whether some are left.
func (e *Interceptor) forward(c *conn, link tcp.Port) (more bool) {
	for c.held.Held() > 0 && link.Fits(1) {
		var s tcp.Segment
		frame := e.unhold(c, link.Buffer())
		s.Parse(frame)
		e.pass(c, &s)
		link.Send(len(frame))
	}
	return c.held.Held() > 0
}
