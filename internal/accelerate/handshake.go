package accelerate

import (
	"time"

	"refrain/internal/tcp"
)

// A node that would accelerate a connection passes its host's SYN on in a marked frame. Each takes over only
// when both have crossed so. Until then nothing has been changed, and either may drop out.

// handshakeTimeout outlasts the pause between two of a host's tries.
const handshakeTimeout = 40 * time.Second

// refusal returns why a SYN's connection is not for this node, or Accelerated.
func (n *Node) refusal(s *tcp.Segment) Reason {
	switch o := s.ReadOptions(); {
	case n.stopping:
		return Off
	case n.Conditions.Refusal != Accelerated:
		return n.Conditions.Refusal
	case n.config.Exempt(s.From, s.To):
		return Exempt
	case s.Odd || o.Foreign || o.Unknown || !s.Bare():
		return OddOptions
	}
	return Accelerated
}

// begin takes a first SYN, and returns nil if its connection passes untouched.
func (n *Node) begin(k tcp.Key, s *tcp.Segment, as state) *conn {
	if reason := n.refusal(s); reason != Accelerated {
		n.config.Reasons.set(k, reason)
		return nil
	}
	c := n.add(k, as)
	if c == nil {
		n.Counters.NoRoom++
		n.config.Reasons.set(k, Full)
		return nil
	}
	n.setReason(c, Unseen)
	c.call, c.greetedAt = s.Greeting(), n.now
	if c.calls {
		c.far.Path.Follow(s)
	} else {
		c.host.Path.Follow(s)
	}
	n.setState(c, as, handshakeTimeout)
	return c
}

// repeats reports whether a first SYN is the one that began the connection.
func (c *conn) repeats(s *tcp.Segment, fromHost bool) bool {
	return c != nil && c.calls == fromHost && c.call.Next == s.Seq+1 && s.Bare() && c.state < ending
}

// isLive reports whether a connection must outlast a new SYN between its ports, which may be a stray one.
func (c *conn) isLive(fromHost bool) bool {
	// The last acknowledgement may still be under way between the nodes, but no host calls anew before its own FIN has had one.
	closing := c.up.Ended() && c.down.Ended() && !c.alone && (c.up.FinAcked || !fromHost)
	return c.up.Held()+c.down.Held() > 0 || (c.state == answered || c.state == open) && !closing
}

// synFromHost reports whether the frame goes on as it is.
func (n *Node) synFromHost(c *conn, s *tcp.Segment) bool {
	switch {
	case !s.Sound() && !s.Fragment():
		return c == nil
	case s.Has(tcp.ACK):
		return n.answerFromHost(c, s)
	case c.repeats(s, true) && c.state == open:
		return false
	case c.repeats(s, true):
		c.endsAt = n.now + handshakeTimeout
	case c != nil && c.state == called: // both hosts call at once
		n.forget(c)
		return true
	case c != nil && c.isLive(true):
		n.fromHost(c, s)
		return false
	default:
		if c != nil {
			n.replace(c)
		}
		if n.begin(s.SourceKey(), s, calling) == nil {
			return true
		}
	}
	n.passToPeer(s.Frame)
	return false
}

// replace ends a connection for a new one between the same ports.
func (n *Node) replace(c *conn) {
	if c.hostGone && (c.resetsPeer || !c.peerGone) {
		n.resetPeer(c)
	}
	n.forget(c)
}

func (n *Node) answerFromHost(c *conn, s *tcp.Segment) bool {
	switch {
	case c == nil:
		return true
	case c.state >= open || c.state == answered && (c.calls || s.Ack != c.call.Next): // it has missed the ACK, or is a stray one
		c.host.AckDue = c.state >= open
		n.wake(c)
		return false
	case c.calls || s.Ack != c.call.Next || c.state == answered && s.Seq+1 != c.up.Next:
		// Of two answers the caller may follow either, so the hosts must settle it.
		n.forget(c)
		return true
	case c.state == called:
		c.far.Path.Follow(s)
		c.host.Trip.Seed(n.now - c.greetedAt)
		if !n.takeOver(c, s) {
			return true
		}
	}
	c.host.Clock.Note(n.now, c.call.Time)
	c.endsAt = n.now + handshakeTimeout
	n.passToPeer(s.Frame)
	return false
}

// plainSYN takes one from the far side that is not marked, and reports whether it goes on.
func (n *Node) plainSYN(c *conn, s *tcp.Segment) bool {
	answers := s.Has(tcp.ACK)
	switch {
	case c == nil && answers:
		return true
	case c == nil:
	case !answers && c.repeats(s, false) && c.state >= answered: // an earlier try
		return c.state == answered
	case c.state >= open && (answers || c.isLive(false)):
		n.fromFarHost(c, s)
		return false
	default:
		n.forget(c)
	}
	reason := n.refusal(s)
	if reason == Accelerated {
		reason = PeerDeclined
	}
	n.config.Reasons.set(s.DestinationKey(), reason)
	return true
}

// markedSYN reports whether it goes on to the host.
func (n *Node) markedSYN(c *conn, s *tcp.Segment) bool {
	switch {
	case s.Has(tcp.ACK):
		return n.answerFromPeer(c, s)
	case c == nil:
	case c.repeats(s, false):
		if c.state != open {
			c.endsAt, c.greetedAt = n.now+handshakeTimeout, n.now
			c.call.Time = tcp.Later(c.call.Time, s.ReadOptions().Time)
		}
		return c.state != open
	case c.state == calling:
		n.forget(c)
		return true
	case c.state >= open && c.isLive(false):
		n.fromFarHost(c, s)
		return false
	default:
		if c.state == ending && !c.hostGone {
			c.host.Abort(c.host.Next)
			c.host.SendReset(n.config.LAN)
		}
		n.forget(c)
	}
	n.begin(s.DestinationKey(), s, called)
	return true
}

func (n *Node) answerFromPeer(c *conn, s *tcp.Segment) bool {
	switch {
	case c == nil || !c.calls || s.Ack != c.call.Next:
		return c == nil || c.state < open
	case c.state >= open: // the other node has missed the ACK
		n.fromFarHost(c, s)
		return false
	case c.state == calling:
		c.host.Path.Follow(s)
		if !n.takeOver(c, s) {
			return true
		}
	}
	c.greetedAt = n.now
	return s.Seq+1 == c.down.Next
}

// takeOver takes the answer to a call. If it reports false, it has left the connection to its hosts.
func (n *Node) takeOver(c *conn, answer *tcp.Segment) bool {
	reason := Accelerated
	if !c.calls {
		reason = n.refusal(answer)
	}
	n.conns.Use(n.now, c.id) // or it might give way to itself
	if reason == Accelerated && !n.hasMemory() {
		n.Counters.NoRoom++
		reason = Full
	}
	if reason != Accelerated {
		n.setReason(c, reason)
		n.forget(c)
		return false
	}
	local, remote := answer.Greeting(), c.call
	if c.calls {
		local, remote = remote, local
	}
	c.up.Open(n.config.Memory, local.Next)
	c.down.Open(n.config.Memory, remote.Next)
	c.host.Agree(n.now, &local, &remote, n.config.MaxFrame)
	c.far.Agree(n.now, &remote, &local, n.config.MaxFrame)
	c.tag = uint16((local.Next + remote.Next - 2) * 0x9e3779b1 >> 16)
	c.owed, c.clockAt = remote.Next, n.now
	c.sender = newSender(local.Next, c.host.MSS)
	n.setState(c, answered, handshakeTimeout)
	return true
}

// establish is for the first segment after the SYNs, which is passed on as an ACK.
func (n *Node) establish(c *conn) {
	n.setState(c, open, tcp.Never-n.now)
	n.setReason(c, Accelerated)
	n.Counters.Accelerated++
	c.host.AckDue = !c.calls
	c.peerAckAt, c.movedAt = n.now, n.now
}
