package custody

import (
	"time"

	"refrain/internal/edge"
)

const (
	// AwayAfter is how long the link may be down before custody counts as lost.
	AwayAfter = 30 * time.Second
	// What is held still goes ahead of a reset, for so long. A node that stops waits longer.
	resetWithin, stopWithin = 2 * time.Second, 30 * time.Second
	// A whole stream waits longer still. Its sender may only have tired of waiting for its FIN to be acknowledged.
	wholeWithin = 15 * time.Minute
	lingerFor   = 10 * time.Second

	// A far host that has lost its node is asked so often for the number that its reset needs.
	// That takes longer than an outage can go unnoticed.
	farProbes, farProbeEvery   = 10, 600 * time.Millisecond
	hostResets, hostResetEvery = 3, 15 * time.Millisecond
)

// end is how a connection ends, if not by its two FINs.
type end struct {
	hostGone, peerGone     bool // nothing more goes to it but resets
	resetsHost, resetsPeer bool
	resetSeq               uint32 // for the host
	hostResets             uint8  // that are left, since an idle host would never notice that one was lost
	hostResetAt            time.Duration

	draining, peerDry bool // a node is stopping, so no more bytes are taken
	saidDry           bool
	gentle            bool // the reset waits for what is held

	idleProbes uint8
	farProbes  uint8 // that are left
	farProbeAt time.Duration
}

// isDry reports whether a connection that is draining has handed over all its bytes.
func (c *conn) isDry() bool {
	return c.draining && c.state == open && c.up.held() == 0 && (!c.up.ended() || c.up.finAcked || c.sender.next == c.up.Next+1)
}

// keepTime acts on the deadlines that have passed. It reports false if the connection is gone.
func (n *Node) keepTime(c *conn) bool {
	if c.state == over && (c.farProbes > 0 || !n.Conditions.Up) {
		c.endsAt = n.now + lingerFor
	}
	if n.now >= c.endsAt && c.state != ending {
		n.forget(c)
		return false
	}
	if c.state != open && c.state != ending {
		return true
	}
	if f := &c.feeder; f.Deadline != 0 && n.now >= f.Deadline && !f.Expire(c.SACK) {
		n.abort(c)
	}
	if s := &c.sender; s.deadline != 0 && n.now >= s.deadline && s.expire(n.now, &n.Conditions) {
		c.probePeer = true
	}
	if n.now >= c.idleAt() {
		c.feeder.Probes = true
		c.idleProbes++
		if c.idleProbes > idleProbes {
			n.abort(c)
		}
	}
	return true
}

func (n *Node) nextTime(c *conn) time.Duration {
	next := c.endsAt
	if c.state != over {
		next = min(next, c.idleAt())
	}
	for _, deadline := range [...]time.Duration{c.feeder.Deadline, c.sender.deadline} {
		if deadline != 0 {
			next = min(next, deadline)
		}
	}
	if n.Conditions.Up && !c.peerGone {
		next = min(next, c.peerAckAt)
	}
	if c.hostResets > 0 {
		next = min(next, c.hostResetAt)
	}
	if n.Conditions.Up && c.farProbes > 0 {
		next = min(next, c.farProbeAt)
	}
	return max(next, n.now+time.Millisecond)
}

// moveOn takes a connection to its next state, if it is done with this one.
func (n *Node) moveOn(c *conn) {
	switch {
	case c.state == open && c.up.finAcked && c.down.finAcked:
		n.setState(c, over, lingerFor)
	case c.isDry() && c.peerDry:
		n.takePeerReset(c, true)
		c.resetsPeer = true
	case c.isDry() && !c.saidDry:
		c.saidDry, c.peerAckAt = true, n.now
	}
	if c.state != ending {
		return
	}
	delivered := c.down.held() == 0 && (!c.down.ended() || c.down.finAcked)
	if c.hostGone {
		delivered = c.unsent() == 0 && !n.hasMore(c) && (!c.gentle || c.up.held() == 0)
	}
	if delivered || n.now >= c.endsAt {
		n.finish(c)
	}
}

// finish resets the sides that are left.
func (n *Node) finish(c *conn) {
	// A reset could cost a host the end of a whole stream, which it has but has not read.
	if !c.hostGone && !c.isComplete() {
		c.hostResets, c.resetSeq = hostResets, c.feeder.Highest
	}
	c.resetsPeer = c.resetsPeer || !c.peerGone
	c.hostGone, c.peerGone = true, true
	n.setState(c, over, lingerFor)
	n.wake(c)
}

func (c *conn) isComplete() bool { return c.gentle && c.down.finAcked }

func (n *Node) noteBroken(c *conn) {
	n.Counters.Broken++
	n.config.Reasons.set(c.key, Broken)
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
	n.discardDown(c)
	c.gentle = c.up.ended()
	if c.gentle {
		n.setState(c, ending, wholeWithin)
	} else {
		n.setState(c, ending, resetWithin)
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
	case gentle && c.down.ended():
		n.setState(c, ending, wholeWithin)
	case gentle:
		n.setState(c, ending, stopWithin)
	default:
		n.setState(c, ending, resetWithin)
	}
	n.discardUp(c)
}

// watchLink notices the link's return, and a peer that stays away.
func (n *Node) watchLink() {
	switch {
	case n.Conditions.Up && n.wasDown:
		n.wasDown, n.away = false, false
		n.each(func(c *conn) {
			// What the link has dropped meanwhile need not wait for a timeout that has backed off.
			c.sender.deadline, c.sender.retries = 0, 0
			c.resetsPeer = c.resetsPeer || c.state == over && c.hostGone
			if c.farProbes > 0 {
				c.farProbes = farProbes
			}
			n.wake(c)
		})
	case n.Conditions.Up:
	case !n.wasDown:
		n.wasDown, n.downSince = true, n.now
	case !n.away && n.now-n.downSince >= AwayAfter:
		n.away = true
		n.Lose(n.now)
	}
}

// Lose is for when the other node has lost what it held. The hosts on both sides get resets.
func (n *Node) Lose(now time.Duration) {
	n.now = now
	n.each(func(c *conn) {
		switch {
		case c.state == calling:
		case c.state == called:
			n.forget(c)
		case !c.peerGone && c.state != over:
			n.noteBroken(c)
			n.takePeerReset(c, false)
			c.farProbes = farProbes
			n.wake(c)
		}
	})
}

// Stop takes no more connections or bytes. Each connection is reset once both nodes have delivered what they hold.
// It returns how long to wait for those that only the other node may count so far.
func (n *Node) Stop() (wait time.Duration) {
	n.stopping = true
	n.each(func(c *conn) {
		c.draining = true
		n.wake(c)
		if c.state == answered {
			wait = 2 * (n.Conditions.RoundTrip + ackDelay)
		}
	})
	return wait
}

// ResetAll gives up the connections that are left.
func (n *Node) ResetAll() {
	n.each(func(c *conn) {
		if c.state >= answered && c.state != over {
			n.abort(c)
		}
	})
}

// refuseHost answers a segment of a connection that is gone.
func (c *conn) refuseHost(s *edge.Segment) {
	if s.Flags&(edge.ACK|edge.RST) == edge.ACK && (!c.isComplete() || !s.Bare()) {
		c.resetsHost, c.resetSeq = true, s.Ack
	}
}

// resetHost may miss the number that the host expects. The answer to it then draws another.
func (n *Node) resetHost(c *conn) {
	frame := c.toHost.Start(n.config.LAN.Buffer(), c.resetSeq, 0, edge.RST, 0)
	c.toHost.Finish(frame, len(frame))
	n.config.LAN.Send(len(frame))
	c.resetsHost = false
}

func (n *Node) resetPeer(c *conn) {
	flags := uint8(edge.RST)
	if c.gentle {
		flags |= dry
	}
	n.sendReset(&c.toPeer, flags, c.tag)
	c.resetsPeer = false
}

// resetNow does not wait for the connection's turn, and gives up if there is no room.
func (n *Node) resetNow(c *conn, host, peer bool) {
	if host && !c.hostGone && n.config.LAN.Fits(2) {
		c.resetSeq = c.feeder.Highest
		n.resetHost(c)
	}
	if peer && !c.peerGone {
		n.resetPeer(c)
	}
}

// refusePeer answers a marked segment of a connection that is gone.
func (n *Node) refusePeer(s *edge.Segment) {
	if s.Flags&edge.RST == 0 {
		path := edge.PathOf(s).Reversed()
		n.sendReset(&path, edge.RST, tagOf(s))
	}
}

// probeFarHost sends a segment from before any byte that the far host can lack. It answers with the number that it expects.
func (n *Node) probeFarHost(c *conn) {
	if c.farProbes > 0 && n.Conditions.Up && n.now >= c.farProbeAt {
		n.sendToFarHost(c, c.sender.una-4*mostHeld, c.down.Next, edge.ACK|edge.PSH)
		c.farProbes--
		c.farProbeAt = n.now + farProbeEvery
	}
}

func (n *Node) sendToFarHost(c *conn, seq, ack uint32, flags uint8) {
	if link := n.config.Link; link.Fits(1) {
		frame := c.toPeer.Start(link.Buffer(), seq, ack, flags, 0)
		c.toPeer.Finish(frame, len(frame))
		link.Send(len(frame), false)
	}
}

func (n *Node) sendReset(path *edge.Path, flags uint8, tag uint16) {
	if link := n.config.Link; link.Fits(1) {
		frame := path.Start(link.Buffer(), 0, 0, flags, 0)
		n.sendMarked(path, frame, len(frame), tag)
	}
}
