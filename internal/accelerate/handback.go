package accelerate

import (
	"time"

	"refrain/internal/tcp"
)

// A node leaves a connection by forgetting it, and the hosts' segments then pass. The other node is left alone
// with it, as after a crash. It speaks plain TCP to the far host until it holds no bytes, and then leaves too.
//
// First it must know that no bytes have gone with the other node. The far host's acknowledgements tell:
// they have the number that it expects, and the one that it will send next.

const (
	// A connection that is idle for so long is handed back, since its hosts may be gone.
	idleFor = 2 * time.Hour

	// Linux answers two probes a second at most. A host that is silent, and so perhaps asleep, is asked less often.
	probeEvery, quickProbes, slowProbeEvery = 600 * time.Millisecond, 10, 10 * time.Second
	// A host that lacks bytes says so at once. One whose bytes are missing may yet resend them, when its timer runs out.
	leastPatience, resendPatience, mostPatience = 2 * time.Second, 10 * time.Second, 250 * time.Second
)

// An inquiry finds out whether a connection has outlived the other node's part in it.
type inquiry struct {
	alone, intact bool
	probeAt       time.Duration
	unanswered    int           // probes
	lacks, gapped bool          // what the answers to the last probe have shown
	doubted       time.Duration // for how long they have
	patience      time.Duration
	resetProbes   int // that are left, to draw the number that a reset needs
}

// Lose is for when the other node has lost what it held.
func (n *Node) Lose(now time.Duration) {
	n.now = now
	for c := range n.conns.All() {
		if c.state != calling && !c.mayHaveBegun() {
			n.loseOtherNode(c, false)
		}
	}
}

// mayHaveBegun reports whether the other node may have taken bytes, though none has come yet. The far host's next segment shows that.
func (c *conn) mayHaveBegun() bool { return c.state == answered && !c.calls }

// loseOtherNode is told whether the connection is known to be intact.
func (n *Node) loseOtherNode(c *conn, intact bool) {
	if c.state < open {
		n.forget(c)
		return
	}
	if c.alone || c.peerGone || c.state == over {
		return
	}
	c.alone, c.intact = true, intact
	c.draining = n.stopping
	c.far.Resume(c.sender.una, c.sender.highest, c.host.Clock)
	c.far.Trip.Seed(n.Conditions.RoundTrip + ackDelay)
	c.far.AckDue = !intact // which completes the handshake, if the other node has not
	c.down.Edge = c.down.Next
	n.roundRobin.Remove(c.id)
	c.sender.deadline = 0
	n.inquire(c)
	n.wake(c)
	if !intact && c.down.IsOpen() && tcp.Before(c.down.Next, c.owed) {
		n.breakOff(c)
	}
}

// inquire starts the questions anew. The longer the link was down, the longer a host's timer has become.
func (n *Node) inquire(c *conn) {
	outage := time.Duration(0)
	if n.now-n.upAt < mostPatience {
		outage = n.upAt - n.downAt
	}
	c.patience = min(resendPatience+2*max(outage, 0), mostPatience)
	c.probeAt, c.unanswered = n.now, 0
	c.doubted = 0
}

// breakOff is for a connection of which bytes are lost. What is held for this LAN's host still goes ahead of its reset.
func (n *Node) breakOff(c *conn) {
	if c.state == open {
		n.noteBroken(c)
	}
	n.takePeerReset(c, false)
	n.resetFarHost(c)
}

func (n *Node) resetFarHost(c *conn) { c.resetProbes, c.probeAt = quickProbes, n.now }

// fromFarHost takes a segment that the other node has let pass.
func (n *Node) fromFarHost(c *conn, s *tcp.Segment) {
	n.wake(c)
	switch {
	case c.peerGone:
		c.far.Refuse(s)
		return
	case !c.alone:
		c.peerAckAt = n.now // if the other node has left, that draws its word for it
		return
	case !c.intact && !s.Has(tcp.SYN|tcp.RST) && s.Sound():
		n.hearAnswer(c, s)
	}
	before := c.up.Start
	switch c.far.Check(n.now, s) {
	case tcp.Reset:
		n.takePeerReset(c, c.down.Ended())
	case tcp.Genuine:
		n.Counters.HandedBytes += uint64(c.up.Start - before)
		n.takeFromFarHost(c, s)
		n.count(c)
	}
}

func (n *Node) hearAnswer(c *conn, s *tcp.Segment) {
	c.unanswered = 0
	c.lacks = tcp.Before(s.Ack, c.far.Una)
	c.gapped = tcp.Before(c.down.Last(), s.Seq)
	// Only a bare segment says that nothing has been sent beyond it.
	c.intact = s.Bare() && s.Seq == c.down.Last() && !c.lacks
	if !c.lacks && !c.gapped && !s.Bare() {
		c.doubted = 0
	}
}

func (n *Node) takeFromFarHost(c *conn, s *tcp.Segment) {
	n.conns.Use(n.now, c.id)
	c.host.Clock.Note(n.now, c.far.Recent.Value)
	if !s.Odd {
		c.host.Path.Follow(s)
	}
	if c.owesHost {
		c.owesHost, c.host.AckDue = false, true
	}
	if !c.draining || s.Bare() {
		c.far.Take(s)
	}
}

// roomAlone returns how much may come for an endpoint's host. Nothing is invited while bytes are held, so that the node can soon leave.
func roomAlone(to *tcp.Endpoint) int {
	if to.Out.Held() > 0 {
		return 0
	}
	return max(to.Window, to.MSS)
}

func (n *Node) serveFarHost(c *conn) (sent, more bool) {
	if !n.Conditions.Up {
		return false, false
	}
	c.far.Clock.Note(n.now, c.host.Recent.Value)
	if !c.peerGone {
		if c.probePeer {
			c.probePeer = false
			c.far.Probe()
		}
		sent, more = c.far.Transmit(n.now, n.plain, roomAlone(&c.host))
	}
	if c.isProbing() && n.now >= c.probeAt {
		n.probeFarHost(c)
	}
	return sent, !c.far.SendReset(n.plain) || more
}

func (c *conn) isProbing() bool {
	return c.resetProbes > 0 || !c.intact && !c.peerGone && c.state != over
}

// probeFarHost weighs the answers to the last probes, and sends the next.
func (n *Node) probeFarHost(c *conn) {
	if c.lacks || c.gapped && c.down.Offered() > 0 {
		c.doubted += probeEvery
	}
	if !c.peerGone && (c.lacks && c.doubted > leastPatience || c.doubted > c.patience) {
		n.breakOff(c)
		n.wake(c)
	}
	c.lacks, c.gapped = false, false
	c.resetProbes = max(c.resetProbes-1, 0)
	c.unanswered++
	c.probeAt = n.now + probeEvery
	if c.unanswered > quickProbes && c.resetProbes == 0 {
		c.probeAt = n.now + slowProbeEvery
	}
	// A firewall lets only the first pass, and a host that lacks bytes answers only the second.
	c.far.SendBare(n.plain, c.far.Una-1)
	c.far.SendBare(n.plain, c.far.Una-4*tcp.MaxHeld)
}

func (n *Node) nextInquiry(c *conn) (next time.Duration) {
	next = tcp.Never
	if n.Conditions.Up && c.isProbing() {
		next = c.probeAt
	}
	if !c.peerGone && c.state != over {
		next = min(next, c.far.Deadline())
	}
	return next
}

// holdsNothing reports whether the node could leave without a loss. A FIN would be sent again, but maybe much later.
func (c *conn) holdsNothing() bool {
	return c.up.Delivered() && c.down.Delivered() && !c.up.HasGap() && !c.down.HasGap()
}

func (n *Node) idleAt(c *conn) time.Duration {
	if c.holdsNothing() && (c.alone || n.Conditions.HandsBack) {
		return n.conns.UsedAt(c.id) + idleFor
	}
	return tcp.Never
}

// isDoneWith reports whether it is time to hand a connection back.
func (n *Node) isDoneWith(c *conn) bool {
	switch {
	case c.state != open:
		return false
	case n.now >= n.idleAt(c):
		return true
	case c.alone:
		return (c.intact || c.draining) && c.up.Delivered() && c.down.Delivered()
	}
	return c.isDry() && c.peerDry && c.down.Delivered() && n.Conditions.HandsBack
}

// canSpare reports whether a connection may give way to a new one. An earlier release resets those that this node leaves.
func (n *Node) canSpare(c *conn) bool {
	if c.state.awaitsAnswer() || c.state == over {
		return true
	}
	harmless := n.Conditions.HandsBack || c.state == answered && c.calls
	if c.alone { // if bytes are lost, nobody else can reset its hosts
		harmless = c.intact || c.unanswered > quickProbes+int(tcp.GiveUpAfter/slowProbeEvery)
	}
	return c.state != ending && c.holdsNothing() && (harmless || n.now-n.conns.UsedAt(c.id) > idleFor)
}

// leave forgets a connection of which it holds no bytes.
func (n *Node) leave(c *conn) {
	if c.state == open {
		n.Counters.HandedBack++
	}
	if c.state == answered || c.state == open {
		n.setReason(c, HandedBack)
		if !c.alone && n.Conditions.HandsBack {
			n.sendReset(&c.far.Path, tcp.RST|left|dry, c.tag)
		}
	}
	n.forget(c)
}
