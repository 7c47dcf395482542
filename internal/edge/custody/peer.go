package custody

import (
	"encoding/binary"
	"time"

	"refrain/internal/edge"
)

// Between the nodes, a segment has no options and no checksum, and these flags mean something else.
const (
	asks = edge.PSH // without bytes: answer, once your host has
	hole = 0x40     // bytes beyond the acknowledgement have come, or have found no room
	dry  = 0x80     // a node is stopping, and the sender has nothing more; with RST, deliver what is held first
)

const (
	windowShift = 10
	// A node acknowledges so many bytes, or after so long. That only frees memory, so it need not be quick.
	ackBytes = 128 << 10
	ackDelay = 20 * time.Millisecond
	// backlogWeight closes the window early for a slow reader, which has no use for a large one.
	backlogWeight = 8
	// A connection that has sent nothing for sparseAfter goes ahead of bulk, unless the link is so many frames behind.
	sparseAfter, sparseDepth = 10 * time.Millisecond, 64
)

// peerSide is what a node and the other say about a connection.
type peerSide struct {
	toPeer    edge.Path
	tag       uint16 // in place of the checksum, it tells the connection from an earlier one between the same ports
	sender    sender
	sentAt    time.Duration // the last bytes
	peerAckAt time.Duration
	told      uint32 // the last acknowledgement
	dropped   bool   // bytes, since then
	probePeer bool
	owesPeer  bool
}

func (c *conn) unsent() int { return max(int(int32(c.up.Next-c.sender.next)), 0) }

// tagFromEnd is where the checksum lies, from the end of the headers.
const tagFromEnd = 4

func tagOf(s *edge.Segment) uint16 {
	headers, _ := s.Headers()
	return binary.BigEndian.Uint16(headers[len(headers)-tagFromEnd:])
}

// sendMarked completes a frame whose payload starts at the given offset.
func (n *Node) sendMarked(path *edge.Path, frame []byte, payload int, tag uint16) {
	path.FinishUnchecked(frame, payload)
	binary.BigEndian.PutUint16(frame[payload-tagFromEnd:], tag)
	n.config.Link.Send(len(frame), true)
}

func (c *conn) lacksOnlyTheLastACK() bool {
	return c.down.finAcked && c.up.ended() && c.sender.highest == c.up.Next+1
}

func (n *Node) fromPeer(c *conn, s *edge.Segment) {
	switch {
	case tagOf(s) != c.tag:
		n.refusePeer(s)
		return
	case s.Flags&edge.RST != 0 && c.state == open && c.lacksOnlyTheLastACK():
		// The other node may have sent that and forgotten the connection. The hosts can settle it.
		n.forget(c)
		return
	case s.Flags&edge.RST != 0:
		n.takePeerReset(c, s.Flags&dry != 0)
		return
	case c.peerGone:
		c.resetsPeer = true
		return
	case c.sender.highest-s.Ack > 4*mostHeld || c.state == answered && c.calls:
		return
	case c.state == answered:
		n.establish(c)
	}
	n.peerAcknowledges(c, s)
	if c.owesHost {
		c.owesHost, c.ackHost = false, true
	}
	if s.Flags&dry != 0 {
		c.draining, c.peerDry = true, true
	}
	switch {
	case !s.Bare():
		n.takeFromPeer(c, s)
	case s.Flags&asks == 0:
	case c.down.held() == 0 && c.state == open:
		c.feeder.Probes, c.owesPeer = true, true
	default:
		c.peerAckAt = n.now
	}
}

func (n *Node) peerAcknowledges(c *conn, s *edge.Segment) {
	if !c.up.promised {
		return
	}
	c.sender.acknowledge(n.now, s.Ack, int(s.Window)<<windowShift, s.Flags&hole != 0, &n.Conditions)
	handed := min(int(c.sender.una-c.up.base), c.up.held())
	c.up.consume(n.config.Memory, handed)
	n.Counters.HeldBytes -= handed
	n.Counters.HandedBytes += uint64(handed)
	if c.up.ended() && c.sender.una == c.up.Next+1 {
		c.up.finAcked, c.ackHost = true, true
		n.discardUp(c)
	}
}

func (n *Node) takeFromPeer(c *conn, s *edge.Segment) {
	if c.hostGone && len(s.Payload) > 0 {
		c.endsAt = min(c.endsAt, n.now+resetWithin)
	}
	before := c.down.held()
	if !c.down.accept(n.config.Memory, s) {
		c.dropped = true
	}
	n.Counters.HeldBytes += c.down.held() - before
	if c.down.promised {
		c.feeder.Queued, c.feeder.Closing = c.down.held(), c.down.ended()
		c.toHost.Follow(s)
	}
	c.peerAckAt = min(c.peerAckAt, n.now+ackDelay)
	if fresh := int(c.down.Next - c.told); fresh >= min(ackBytes, max(c.down.offered(), 1)) {
		c.peerAckAt = n.now
	}
}

func (n *Node) peerWindow(c *conn) int {
	memory := n.config.Memory
	return max(c.down.room(memory)-(backlogWeight-1)*c.down.held(), 0) &^ (1<<windowShift - 1)
}

// servePeer sends what must not wait for a turn, and reports whether there was room for that.
func (n *Node) servePeer(c *conn) (done bool) {
	if window := n.peerWindow(c); c.down.promised && window > 2*c.down.offered() {
		c.peerAckAt = n.now
	}
	// While the link is down, one word at its return says it all.
	fits := n.config.Link.Fits(2)
	if fits && n.Conditions.Up {
		n.speakToPeer(c)
	}
	if !c.peerGone {
		if n.hasMore(c) {
			n.turns.push(c)
		}
		c.sender.arm(n.now, c.unsent() > 0 && !n.hasMore(c) || c.isDry(), &n.Conditions)
	}
	return fits || !c.resetsPeer && (c.peerGone || c.peerAckAt > n.now && !c.probePeer)
}

func (n *Node) speakToPeer(c *conn) {
	if c.resetsPeer {
		n.resetPeer(c)
	}
	if c.peerGone {
		n.probeFarHost(c)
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
	if !c.up.promised {
		return 0, false
	}
	unsent := c.unsent()
	size = min(unsent, c.sender.mss, c.sender.allowance(&n.Conditions))
	if size < min(unsent, c.sender.mss) && c.sender.flight() > 0 {
		return 0, false // no slivers
	}
	return size, c.up.ended() && size == unsent && c.sender.next != c.up.Next+1
}

func (n *Node) hasMore(c *conn) bool {
	size, fin := n.nextToSend(c)
	return size > 0 || fin
}

func (n *Node) sendNext(c *conn) (sent bool) {
	size, fin := n.nextToSend(c)
	if size == 0 && !fin {
		return false
	}
	seq := c.sender.next
	if edge.Before(seq, c.sender.highest) {
		n.Counters.SentAgain += uint64(size)
	}
	c.sender.sent(size, fin)
	c.sentAt = n.now
	n.sendToPeer(c, seq, size, fin)
	return true
}

// takeTurns keeps the link's queue just full enough, so that it drops nothing and stays fair to other flows.
func (n *Node) takeTurns() (busy bool) {
	link := n.config.Link
	for n.turns.length > 0 && n.Conditions.Up && link.Backlog() < n.Conditions.Depth && link.Fits(1) {
		c := n.turns.pop()
		if n.sendNext(c) {
			n.turns.push(c)
			busy = true
		}
		n.wake(c) // for its timer, and to open the host's window
	}
	return busy
}

func (n *Node) sendToPeer(c *conn, seq uint32, size int, fin bool) {
	flags := uint8(edge.ACK)
	if fin {
		flags |= edge.FIN
	}
	if c.dropped || c.down.HasGap() {
		flags |= hole
	}
	if c.isDry() {
		flags |= dry
	}
	if size == 0 && !fin && c.probePeer {
		flags |= asks
		c.probePeer = false
	}
	window := n.peerWindow(c)
	c.down.edge = c.down.Next + uint32(window)
	c.told, c.dropped = c.down.Next, false
	c.peerAckAt = never
	frame := c.up.headers(&c.toPeer, n.config.Link.Buffer(), seq, c.down.ack(), flags, uint16(window>>windowShift))
	payload := len(frame)
	frame = c.up.appendBytes(n.config.Memory, frame, seq, size)
	n.sendMarked(&c.toPeer, frame, payload, c.tag)
}

func (n *Node) passToPeer(frame []byte) {
	if n.config.Link.Fits(1) { // or else the host tries again
		n.config.Link.Send(copy(n.config.Link.Buffer(), frame), true)
	}
}
