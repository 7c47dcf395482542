package edge

import "time"

const (
	// answerWithin is how long a request is held for the source. It says itself when it expects to need over 5 ms.
	answerWithin = 25 * time.Millisecond
	// drainWithin is how long a pipelined request is held for the responses before it.
	drainWithin = 10 * time.Second
	shyFor      = 100 * time.Millisecond
	maxHeld     = 32 << 10
)

type state uint8

const (
	free     state = iota
	calling        // the client's SYN has passed
	watched        // and the server's
	holding        // a request, while the source is asked
	draining       // the source will answer, once the client has all that the server has sent
	claimed
	gone
)

func (s state) passes() bool { return s == calling || s == watched }
func (s state) holds() bool  { return s == holding || s == draining }

// A conn is a connection from a client on the LAN.
type conn struct {
	id    uint64 // its place, and above that how often the place has been used
	key   key
	state state
	known bool // to the source
	ends  [2]endpoint

	chained, nextReady *conn
	isReady, isTimed   bool

	offers     [2]Options // in each side's SYN
	clientSYN  uint32
	clientTTL  uint8
	clientNext uint32 // after what has gone on to the server
	serverNext uint32
	acked      uint32 // by the client
	window     uint16 // the client's
	serverTime uint32
	skipTo     uint32
	skips      bool
	serverDone bool
	seen       time.Duration

	held     Buffer // frames, each after its length
	heldSize int
	heldNext uint32
	question uint32
	claimAt  uint32
	deadline time.Duration
	unsaid   bool // that it is claimed
	dials    uint32
}

// fromClient reports whether the segment goes on.
func (e *Edge) fromClient(s *Segment) bool {
	k := keyOf(s.From, s.To, s.VLANs)
	c := e.find(&k)
	if s.Flags&(SYN|ACK|RST) == SYN {
		again := c != nil && c.clientSYN == s.Seq && len(s.Payload) == 0
		if !again {
			e.call(c, &k, s)
		}
		return !again || c.state != claimed
	}
	switch {
	case c == nil:
		return true
	case c.state == claimed:
		e.receive(c, Client, s)
		return false
	case s.Odd || s.Flags&RST != 0 || c.state == calling || s.TTL < c.clientTTL: // the last might not reach the server
		e.forget(c)
		return true
	}
	c.seen = e.now
	e.noteAck(c, s)
	switch {
	case c.state == claimed || c.state == gone: // by that acknowledgement
		return c.state == gone || e.fromClient(s)
	case len(s.Payload) == 0 && s.Flags&FIN == 0:
		return true
	case Before(s.Seq, c.clientNext) && !Before(c.clientNext, s.End()): // the server may lack it, and what is held waits for that
	case c.state.holds() && e.hold(c, s), c.state == watched && e.ask(c, s):
		return false
	case c.state.holds():
		e.release(c)
	}
	e.pass(c, s)
	return true
}

func (e *Edge) call(c *conn, k *key, s *Segment) {
	if c != nil {
		e.forget(c)
		c.ends[Client].resets, c.ends[Origin].resets = false, false // they would hit the new one
	}
	offer := s.ReadOptions()
	if s.Odd || offer.Foreign || len(s.Payload) > 0 || e.exempt(s.From, s.To) {
		return
	}
	if c = e.add(k); c != nil {
		c.ends[Origin].Path, c.ends[Client].to = PathOf(s), s.From
		c.offers[Client] = offer
		c.clientSYN, c.clientTTL = s.Seq, s.TTL
		c.clientNext, c.seen = s.Seq+1, e.now
	}
}

func (e *Edge) noteAck(c *conn, s *Segment) {
	if s.Flags&ACK == 0 || Before(s.Ack, c.acked) || Before(c.serverNext, s.Ack) {
		return
	}
	c.acked, c.window = s.Ack, s.Window
	if c.offers[Client].Timed {
		c.ends[Client].Echo = s.ReadOptions().Time
	}
	if c.serverDone && c.acked == c.serverNext {
		e.forget(c)
	} else if c.state == draining {
		e.tryClaim(c)
	}
}

// pass notes a segment of the client's that goes on to the server.
func (e *Edge) pass(c *conn, s *Segment) {
	if Before(c.clientNext, s.End()) {
		c.clientNext = s.End()
	}
	e.copy(c, Client, s)
}

func (e *Edge) copy(c *conn, from Side, s *Segment) {
	if len(s.Payload) > 0 && c.state != gone && !e.tell(c, Message{Kind: Copied, Side: from, Data: s.frame}) {
		e.Counters.Unwatched++
		e.forget(c)
	}
}

// fromServer reports whether the segment goes on.
func (e *Edge) fromServer(s *Segment) bool {
	k := keyOf(s.To, s.From, s.VLANs)
	c := e.find(&k)
	switch {
	case c == nil:
	case c.state == claimed:
		e.receive(c, Origin, s)
		return false
	case s.Odd || s.Flags&RST != 0:
		e.forget(c)
	case c.state == calling:
		e.accept(c, s)
	case s.Flags&SYN != 0:
		if s.Seq+1 != c.acked && c.acked == c.serverNext { // the server has started afresh, and the client may follow either
			e.forget(c)
		}
	default:
		e.follow(c, s)
	}
	return true
}

func (e *Edge) accept(c *conn, s *Segment) {
	if s.Flags&(SYN|ACK) != SYN|ACK || s.Ack != c.clientNext {
		return
	}
	offer := s.ReadOptions()
	c.offers[Origin], c.serverTime = offer, offer.Time
	c.ends[Client].Path = PathOf(s)
	c.serverNext, c.acked = s.Seq+1, s.Seq+1
	server := ServerOf(s.From, s.VLANs)
	about := append(append(e.scratch[:0], server[:]...), s.TTL)
	c.known = !offer.Foreign && len(s.Payload) == 0 && e.tell(c, Message{Kind: Opened, A: c.clientNext, B: c.serverNext, Data: about})
	c.state = watched
	if !c.known {
		e.Counters.Unwatched++
		e.forget(c)
	}
}

func (e *Edge) follow(c *conn, s *Segment) {
	c.seen = e.now
	end := s.End()
	if s.Flags&FIN != 0 {
		c.serverDone = true
		end++
	}
	if !Before(end, c.serverNext) {
		c.serverNext = end
		c.serverTime = s.ReadOptions().Time
	}
	if c.state.holds() && (c.serverDone || c.state == draining && Before(c.claimAt, end)) {
		e.release(c)
	}
	c.skips = c.skips && !Before(c.skipTo, s.Seq)
	if !c.skips || Before(c.skipTo, s.End()) {
		e.copy(c, Origin, s)
	}
}

// ask holds a request that the source may be able to answer, and reports whether it has.
func (e *Edge) ask(c *conn, s *Segment) bool {
	names := e.config.Names
	if s.Seq != c.clientNext || c.serverDone || c.heldSize > 0 || e.now < e.shyUntil || names.Busy.Load() {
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
	c.state = holding
	e.setDeadline(c, answerWithin)
	return true
}

// hold reports false if there is no room.
func (e *Edge) hold(c *conn, s *Segment) bool {
	if len(s.Payload) > 0 && !Before(c.heldNext, s.End()) && !Before(s.Seq, c.clientNext) {
		return true // it is held already
	}
	size := c.heldSize + 2 + len(s.frame)
	if size > maxHeld {
		return false
	}
	c.held.grow(e.pool, size)
	if c.held.Size() < size {
		return false
	}
	c.held.Write(e.pool, c.heldSize, be.AppendUint16(e.scratch[:0], uint16(len(s.frame))))
	c.held.Write(e.pool, c.heldSize+2, s.frame)
	c.heldSize = size
	if s.Seq == c.heldNext {
		c.heldNext = s.End()
	}
	return true
}

// unhold moves the first held frame to dst.
func (e *Edge) unhold(c *conn, dst []byte) []byte {
	c.held.Read(e.pool, 0, dst[:2])
	frame := dst[:be.Uint16(dst)]
	c.held.Read(e.pool, 2, frame)
	c.held.Consume(e.pool, 2+len(frame))
	c.heldSize -= 2 + len(frame)
	if c.heldSize == 0 {
		c.held.Release(e.pool)
	}
	return frame
}

// release lets the held frames go on, at the connection's next turn.
func (e *Edge) release(c *conn) {
	c.state = watched
	e.wake(c)
}

// forward sends the frames that were released. It reports whether some are left.
func (e *Edge) forward(c *conn, link Port) (more bool) {
	for c.heldSize > 0 && link.Fits(1) {
		var s Segment
		frame := e.unhold(c, link.Buffer())
		s.Parse(frame)
		e.pass(c, &s)
		link.Send(len(frame))
	}
	return c.heldSize > 0
}
