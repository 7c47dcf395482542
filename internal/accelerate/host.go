package accelerate

import (
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

const (
	// mostUnsent bounds what a sender may be ahead of the link. More would only add delay, and bytes to lose.
	mostUnsent = 512 << 10
	// remindEvery is how often a host whose FIN waits is told again that the window is closed.
	remindEvery = 30 * time.Second
)

// hostSide is what a node knows of its own host, beyond their TCP.
type hostSide struct {
	// A keepalive goes end to end: its answer waits for one from the other side.
	owesHost bool
	remindAt time.Duration
	movedAt  time.Duration // when its bytes last did not wait for the link to return

	fed  tcp.Meter
	lags bool // it has stopped reading, and has not caught up since
}

func (n *Node) fromHost(c *conn, s *tcp.Segment) {
	n.wake(c)
	switch {
	case c.hostGone:
		if !c.isComplete() || !s.Bare() {
			c.host.Refuse(s)
		}
		return
	case s.Fragment(): // it would never get through
		if s.Seq-c.up.Next <= uint32(c.up.Offered()) {
			n.abort(c)
		}
		return
	}
	before, wasAcked := c.down.Start, c.down.FinAcked
	switch c.host.Check(n.now, s) {
	case tcp.Reset:
		n.takeHostReset(c)
	case tcp.Genuine:
		fed := int(c.down.Start - before)
		n.Counters.FedBytes += uint64(fed)
		c.fed.Add(n.now, n.feedbackTime(c), fed)
		if c.down.FinAcked != wasAcked {
			c.peerAckAt = n.now
		}
		n.takeFromHost(c, s)
		n.count(c)
	}
}

func (n *Node) takeFromHost(c *conn, s *tcp.Segment) {
	if c.state == answered && !c.calls {
		return
	}
	if c.state == answered {
		c.host.Trip.Seed(n.now - c.greetedAt)
		n.establish(c)
	}
	n.conns.Use(n.now, c.id)
	if !s.Odd {
		c.far.Path.Follow(s)
	}
	if c.owesPeer {
		c.owesPeer, c.peerAckAt = false, n.now
	}
	keepalive := s.Seq == c.up.Ack()-1 && len(s.Payload) <= 1 && !s.Has(tcp.FIN)
	switch {
	case keepalive && c.state == open && c.up.Delivered() && (c.up.Offered() > 0 || c.up.FinAcked):
		c.owesHost, c.probePeer = true, true
	case c.peerGone && c.down.Ended() && len(s.Payload) > 0: // it must not write for long to a host that is gone
		c.endsAt = min(c.endsAt, n.now+resetWithin)
	case c.draining && tcp.Before(c.up.Next, s.End()):
	default:
		n.Counters.TakenBytes += uint64(c.host.Take(s))
	}
}

// takeTooBig shortens the segments to a host behind a narrower link. It reports whether the frame goes on.
func (n *Node) takeTooBig(f *packet.Frame, fromLAN bool) bool {
	complaint, ok := tcp.ParseTooBig(f)
	if !ok {
		return true
	}
	local, remote := complaint.To, complaint.From
	if !fromLAN {
		local, remote = remote, local
	}
	c := n.conns.Find(tcp.KeyOf(local, remote, complaint.VLANs))
	switch {
	case c == nil || c.state < open:
		return true
	case fromLAN:
		c.host.TooBig(&complaint)
	default:
		c.far.TooBig(&complaint)
	}
	n.wake(c)
	return false
}

// hostRoom returns how much more the host may send.
func (n *Node) hostRoom(c *conn) int {
	if c.alone {
		return roomAlone(&c.far)
	}
	return mostUnsent + c.host.Drain(n.now, 0) - c.unsent()
}

// serveHost sends what is due. More says that it has stopped for want of room or because its share of the step is used.
func (n *Node) serveHost(c *conn) (sent, more bool) {
	lan := n.config.LAN
	if c.hostResets > 0 && n.now >= c.hostResetAt {
		c.hostResetAt = n.now + firstResetPause<<(hostResets-c.hostResets)
		c.hostResets--
		c.host.Abort(c.host.Next)
	}
	if c.hostGone {
		return false, !c.host.SendReset(lan)
	}
	c.lags = c.host.Window == 0 || c.host.Silent() || c.lags && c.down.Held() > c.host.Window
	n.remind(c)
	return c.host.Transmit(n.now, lan, n.hostRoom(c))
}

// remind keeps a host waiting for the acknowledgement of its FIN. Before 6.5, Linux overlooks
// a window that closes unless one of the numbers has moved on, and gives up after two minutes of silence.
func (n *Node) remind(c *conn) {
	switch {
	case !c.up.Ended() || c.up.FinAcked:
	case c.remindAt == 0:
		c.remindAt = n.now + time.Second
	case n.now >= c.remindAt:
		c.remindAt = n.now + remindEvery/2
		c.host.SendBare(n.config.LAN, c.host.Una+uint32(min(c.host.Flight()+1, max(c.host.Window-1, 0))))
	}
}

func (n *Node) passToHost(frame []byte) {
	if len(frame) <= n.config.MaxFrame && n.config.LAN.Fits(1) { // or else the caller tries again
		n.config.LAN.Send(copy(n.config.LAN.Buffer(), frame))
	}
}
