package accelerate

import (
	"time"

	"refrain/internal/tcp"
)

const (
	// What is held still goes ahead of a reset, for so long. A node that stops waits longer.
	resetWithin, stopWithin = 2 * time.Second, 30 * time.Second
	// A whole stream waits longer still. Its sender may only have tired of waiting for its FIN to be acknowledged.
	wholeWithin = tcp.GiveUpAfter
	lingerFor   = 10 * time.Second

	// Resets are repeated after a pause that doubles, and so for four minutes: the host may be asleep.
	hostResets, firstResetPause = 15, 15 * time.Millisecond
)

// end is how a connection ends, if not by its two FINs.
type end struct {
	hostGone, peerGone bool // nothing more goes to that side but resets
	resetsPeer         bool
	hostResets         uint8 // that are left, since an idle host would never notice that one was lost
	hostResetAt        time.Duration

	draining, peerDry bool // a node is stopping, so no more bytes are taken
	saidDry           bool
	gentle            bool // the reset waits for what is held
}

// isDry reports whether a connection that is draining has handed over all its bytes.
func (c *conn) isDry() bool {
	return c.draining && c.state == open && c.up.Held() == 0 && (c.up.Delivered() || c.sender.next == c.up.Last())
}

// moveOn takes a connection to its next state, if it is done with this one.
func (n *Node) moveOn(c *conn) {
	switch {
	case c.state == open && c.up.FinAcked && c.down.FinAcked:
		n.setState(c, over, lingerFor)
	case c.alone:
	case c.isDry() && c.peerDry && !n.Conditions.HandsBack:
		n.takePeerReset(c, true)
		c.resetsPeer = true
	case c.isDry() && !c.saidDry:
		c.saidDry, c.peerAckAt = true, n.now
	}
	if c.state != ending {
		return
	}
	delivered := c.down.Delivered()
	if c.hostGone && c.alone {
		delivered = c.up.Delivered()
	} else if c.hostGone {
		delivered = c.unsent() == 0 && !n.maySend(c) && (!c.gentle || c.up.Held() == 0)
	}
	if delivered || n.now >= c.endsAt {
		n.finish(c)
	}
}

// finish resets the sides that are left.
func (n *Node) finish(c *conn) {
	// A reset could cost a host the end of a whole stream, which it has but has not read.
	if !c.hostGone && !c.isComplete() {
		c.hostResets = hostResets
	}
	if !c.peerGone && c.alone && !c.up.FinAcked {
		c.far.Abort(c.far.Next)
		n.resetFarHost(c)
	}
	c.resetsPeer = c.resetsPeer || !c.peerGone
	c.hostGone, c.peerGone = true, true
	n.setState(c, over, lingerFor)
	n.wake(c)
}

func (c *conn) isComplete() bool { return c.gentle && c.down.FinAcked }

func (n *Node) noteBroken(c *conn) {
	n.Counters.Broken++
	n.setReason(c, Broken)
}

// abort resets both hosts without delay.
func (n *Node) abort(c *conn) {
	if c.state == open {
		n.noteBroken(c)
	}
	n.finish(c)
}

func (n *Node) takeHostReset(c *conn) {
	c.hostGone = true
	if c.state != open {
		n.finish(c)
		return
	}
	c.down.Close()
	n.count(c)
	c.gentle = c.up.Ended()
	if c.gentle {
		n.setState(c, ending, wholeWithin)
	} else {
		n.setState(c, ending, resetWithin)
	}
}

func (n *Node) takeMarkedReset(c *conn, s *tcp.Segment) {
	switch {
	case c.state == open && c.down.FinAcked && c.up.Ended() && c.sender.highest == c.up.Last() && (c.up.Held() == 0 || !s.Has(left)):
		// The other node may have sent the last ACK and forgotten the connection. The hosts can settle it.
		n.forget(c)
	case s.Has(left):
		n.loseOtherNode(c, s.Has(dry))
	default:
		n.takePeerReset(c, s.Has(dry))
	}
}

func (n *Node) takePeerReset(c *conn, gentle bool) {
	if c.peerGone {
		return
	}
	c.peerGone, c.gentle = true, gentle
	switch {
	case c.state == over:
	case c.state != open:
		n.finish(c)
	case gentle && c.down.Ended():
		n.setState(c, ending, wholeWithin)
	case gentle:
		n.setState(c, ending, stopWithin)
	default:
		n.setState(c, ending, resetWithin)
	}
	n.discardUp(c)
}

// Stop takes no more connections or bytes. Each connection is handed back once both nodes have delivered what they hold.
// It returns how long to wait for those that only the other node may count so far.
func (n *Node) Stop() (wait time.Duration) {
	n.stopping = true
	for c := range n.conns.All() {
		c.draining = true
		n.wake(c)
		if c.state == answered {
			wait = 2 * (n.Conditions.RoundTrip + ackDelay)
		}
	}
	return wait
}

// LeaveAll gives up the connections that are left. Those whose bytes it holds are reset.
func (n *Node) LeaveAll() {
	for c := range n.conns.All() {
		switch {
		case c.state < answered || c.state == over:
		case c.state != ending && c.up.Held()+c.down.Held() == 0 && (c.alone || n.Conditions.HandsBack):
			n.leave(c)
		default:
			n.abort(c)
		}
	}
}

// Close is for a node whose link is gone for good. It resets this LAN's hosts, as far as there is room for that, and frees all memory.
func (n *Node) Close() {
	for c := range n.conns.All() {
		if c.state.carries() {
			n.abort(c)
			n.serve(c)
		}
		n.forget(c)
	}
}

func (n *Node) resetPeer(c *conn) {
	flags := uint8(tcp.RST)
	if c.gentle {
		flags |= dry
	}
	n.sendReset(&c.far.Path, flags, c.tag)
	c.resetsPeer = false
}

// refusePeer answers a marked segment of a connection in which this node has no part with the other.
func (n *Node) refusePeer(s *tcp.Segment) {
	if s.Has(tcp.RST) {
		return
	}
	path, flags := tcp.PathOf(s).Reversed(), uint8(tcp.RST)
	if n.Conditions.HandsBack {
		flags |= left
	}
	n.sendReset(&path, flags, s.Checksum())
}

func (n *Node) sendReset(path *tcp.Path, flags uint8, tag uint16) {
	if link := n.config.Link; link.Fits(1) {
		frame := path.Start(link.Buffer(), tcp.Header{Flags: flags})
		path.FinishWith(frame, len(frame), tag)
		link.Send(len(frame), true)
	}
}
