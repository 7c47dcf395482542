package accelerate

import (
	"time"

	"refrain/internal/tcp"
)

// Between the nodes, a segment has no checksum, and these flags mean something else.
const (
	asks    = tcp.PSH // without bytes: answer, once your host has
	hasMore = tcp.PSH // with bytes: the sender holds further ones
	hole    = tcp.ECE // bytes beyond the acknowledgement have come, or have found no room
	dry     = tcp.CWR // a node is stopping, and the sender has nothing more; with RST, deliver what is held first
	left    = tcp.ECE // with RST: the sender has no part in the connection, but its host may; with dry too, no byte is lost
)

const (
	windowShift = 10
	// A node acknowledges so many bytes, or after so long. That only frees memory, so it need not be quick.
	ackBytes = 128 << 10
	ackDelay = 20 * time.Millisecond
	// backlogWeight closes the window early for a host behind a slow link, which has no use for a large one.
	backlogWeight = 8
	// A host that lags gets so many times what it has lately taken fetched ahead.
	fetchAhead = 4
	// A connection that has sent nothing for sparseAfter goes ahead of bulk, unless the link is so many frames behind.
	sparseAfter, sparseDepth = 10 * time.Millisecond, 64
	// clockEvery is how often a host's timestamp is passed on.
	clockEvery = time.Second
)

// peerSide is what a node and the other say about a connection.
type peerSide struct {
	tag       uint16 // in place of the checksum, it tells the connection from an earlier one between the same ports
	sender    sender
	sentAt    time.Duration // the last bytes
	clockAt   time.Duration // the last timestamp
	peerAckAt time.Duration
	told      uint32 // the last acknowledgement
	owed      uint32 // the other node has acknowledged all before it to its host
	dropped   bool   // bytes, since then
	probePeer bool
	owesPeer  bool
}

func (c *conn) unsent() int { return max(tcp.Distance(c.sender.next, c.up.Next), 0) }

func (n *Node) fromPeer(c *conn, s *tcp.Segment) {
	switch {
	case s.Has(tcp.RST):
		n.takeMarkedReset(c, s)
		return
	case c.peerGone:
		c.resetsPeer = true
		return
	case c.sender.highest-s.Ack > 4*tcp.MaxHeld || c.state == answered && c.calls:
		return
	case c.state == answered:
		n.establish(c)
	}
	n.conns.Use(n.now, c.id)
	c.host.Path.Follow(s)
	if o := s.ReadOptions(); o.Timed {
		c.host.Clock.Note(n.now, o.Time)
	}
	n.peerAcknowledges(c, s)
	if c.owesHost {
		c.owesHost, c.host.AckDue = false, true
	}
	if s.Has(dry) {
		c.draining, c.peerDry = true, true
	}
	switch {
	case !s.Bare():
		n.takeFromPeer(c, s)
	case !s.Has(asks):
	case c.down.Held() == 0 && c.state == open && !c.lags:
		c.host.Probe()
		c.owesPeer = true
	default:
		c.peerAckAt = n.now
	}
	n.count(c)
}

func (n *Node) peerAcknowledges(c *conn, s *tcp.Segment) {
	if !c.up.IsOpen() {
		return
	}
	c.sender.acknowledge(n.now, s.Ack, int(s.Window)<<windowShift, s.Has(hole), &n.Conditions)
	n.Counters.HandedBytes += uint64(c.up.Acknowledge(c.sender.una))
}

func (n *Node) takeFromPeer(c *conn, s *tcp.Segment) {
	if c.hostGone && len(s.Payload) > 0 {
		c.endsAt = min(c.endsAt, n.now+resetWithin)
	}
	if !c.down.Accept(s) {
		c.dropped = true
	}
	c.owed = tcp.Later(c.owed, s.End())
	if s.Has(hasMore) && len(s.Payload) > 0 {
		c.owed = tcp.Later(c.owed, s.End()+1)
	}
	c.peerAckAt = min(c.peerAckAt, n.now+ackDelay)
	if fresh := int(c.down.Next - c.told); fresh >= min(ackBytes, max(c.down.Offered(), 1)) {
		c.peerAckAt = n.now
	}
}

// feedbackTime is how long it takes for what a host has read to be replaced.
func (n *Node) feedbackTime(c *conn) time.Duration {
	return n.Conditions.RoundTrip + c.host.Trip.Smoothed + ackDelay
}

// peerWindow is wide open while the host keeps up, since asking for more would cost a round trip.
func (n *Node) peerWindow(c *conn) int {
	const unit = 1 << windowShift
	window := c.down.Room() - (backlogWeight-1)*c.host.Unsent()
	if c.lags {
		ahead := c.host.Window + fetchAhead*c.fed.Add(n.now, n.feedbackTime(c), 0)
		window = min(window, ahead-c.down.Held()+unit-1)
	}
	return max(window, 0) &^ (unit - 1)
}

// servePeer sends what must not wait for the round robin, and reports whether there was room for that.
func (n *Node) servePeer(c *conn) (done bool) {
	if n.peerWindow(c) > 2*c.down.Offered() {
		c.peerAckAt = n.now
	}
	// While the link is down, one word at its return says it all.
	fits := n.config.Link.Fits(2)
	if fits && n.Conditions.Up {
		n.speakToPeer(c)
	}
	if !c.peerGone {
		if n.maySend(c) {
			n.roundRobin.Push(c.id)
		}
		c.sender.arm(n.now, c.unsent() > 0 && !n.maySend(c) || c.isDry(), &n.Conditions)
	}
	return fits || !c.resetsPeer && (c.peerGone || c.peerAckAt > n.now && !c.probePeer)
}

func (n *Node) speakToPeer(c *conn) {
	if c.resetsPeer {
		n.resetPeer(c)
	}
	if c.peerGone {
		return
	}
	if c.unsent() <= c.sender.mss && n.now-c.sentAt >= sparseAfter && n.config.Link.Backlog() < n.Conditions.Depth+sparseDepth {
		n.sendNext(c)
	}
	if c.probePeer || n.now >= c.peerAckAt {
		n.sendToPeer(c, c.sender.next, 0, false)
	}
}

// nextToSend returns how many bytes the next segment may have, and whether it has the FIN.
func (n *Node) nextToSend(c *conn) (size int, fin bool) {
	if !c.up.IsOpen() {
		return 0, false
	}
	unsent := c.unsent()
	size = min(unsent, c.sender.mss, c.sender.allowance(&n.Conditions))
	if size < min(unsent, c.sender.mss) && c.sender.flight() > 0 {
		return 0, false // no slivers
	}
	return size, c.up.Ended() && size == unsent && c.sender.next != c.up.Last()
}

func (n *Node) maySend(c *conn) bool {
	size, fin := n.nextToSend(c)
	return size > 0 || fin
}

func (n *Node) sendNext(c *conn) (sent bool) {
	size, fin := n.nextToSend(c)
	if size == 0 && !fin {
		return false
	}
	seq := c.sender.next
	if tcp.Before(seq, c.sender.highest) {
		n.Counters.SentAgain += uint64(size)
	}
	c.sender.sent(size, fin)
	c.host.Drain(n.now, size)
	c.sentAt = n.now
	n.sendToPeer(c, seq, size, fin)
	return true
}

// schedule keeps the link's queue just full enough, so that it drops nothing and stays fair to other flows.
func (n *Node) schedule() (busy bool) {
	link := n.config.Link
	for n.roundRobin.Len() > 0 && n.Conditions.Up && link.Backlog() < n.Conditions.Depth && link.Fits(1) {
		c := n.conns.At(n.roundRobin.Pop())
		if n.sendNext(c) {
			n.roundRobin.Push(c.id)
			busy = true
		}
		n.wake(c) // for its timer, and to open the host's window
	}
	return busy
}

func (n *Node) sendToPeer(c *conn, seq uint32, size int, fin bool) {
	window := n.peerWindow(c)
	h := tcp.Header{Seq: seq, Ack: c.down.Ack(), Flags: tcp.ACK, Window: uint16(window >> windowShift)}
	if fin {
		h.Flags |= tcp.FIN
	}
	if c.dropped || c.down.HasGap() {
		h.Flags |= hole
	}
	if c.isDry() {
		h.Flags |= dry
	}
	if size == 0 && !fin && c.probePeer {
		h.Flags |= asks
		c.probePeer = false
	}
	if size > 0 && c.unsent() > 0 && n.Conditions.HandsBack {
		h.Flags |= hasMore
	}
	c.up.MarkUrgent(&h)
	c.down.Edge = c.down.Next + uint32(window)
	c.told, c.dropped = c.down.Next, false
	c.peerAckAt = tcp.Never

	frame := c.far.Path.Start(n.config.Link.Buffer(), h)
	if c.host.Timed() && n.Conditions.HandsBack && n.now-c.clockAt >= clockEvery {
		frame = tcp.AppendTime(frame, c.host.Recent.Value, 0)
		c.clockAt = n.now
	}
	payload := len(frame)
	frame = frame[:payload+size]
	c.up.Read(seq, frame[payload:])
	c.far.Path.FinishWith(frame, payload, c.tag)
	n.config.Link.Send(len(frame), true)
}

func (n *Node) passToPeer(frame []byte) {
	if n.config.Link.Fits(1) { // or else the host tries again
		n.config.Link.Send(copy(n.config.Link.Buffer(), frame), true)
	}
}
