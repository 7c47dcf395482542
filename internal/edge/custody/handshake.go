package custody

import (
	"time"

	"refrain/internal/edge"
)

// A node that would accelerate a connection passes its host's SYN on in a marked frame. Each takes over only
// when both have crossed so. Until then nothing has been changed, and either may drop out.

// handshakeTimeout outlasts an outage, and the pause between two of a host's tries.
const handshakeTimeout = AwayAfter + 10*time.Second

// refusal returns why a SYN's connection is not for this node, or Accelerated.
func (n *Node) refusal(s *edge.Segment, o *edge.Options) Reason {
	switch {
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
func (n *Node) begin(k key, s *edge.Segment, as state) *conn {
	offer := s.ReadOptions()
	if reason := n.refusal(s, &offer); reason != Accelerated {
		n.config.Reasons.set(k, reason)
		return nil
	}
	c := n.add(k, as)
	if c == nil {
		n.config.Reasons.set(k, Full)
		return nil
	}
	n.config.Reasons.set(k, Unseen)
	c.firstSeq, c.firstWindow = s.Seq, s.Window
	c.offer, c.heardAt = offer, n.now
	if c.calls {
		c.toPeer.Follow(s)
	} else {
		c.toHost.Follow(s)
	}
	n.setState(c, as, handshakeTimeout)
	return c
}

// repeats reports whether a first SYN is the one that began the connection.
func (c *conn) repeats(s *edge.Segment, fromHost bool) bool {
	return c != nil && c.calls == fromHost && c.firstSeq == s.Seq && s.Bare() && c.state < ending
}

// synFromHost reports whether the frame goes on as it is.
func (n *Node) synFromHost(c *conn, k key, s *edge.Segment, frame []byte) bool {
	switch {
	case !s.Sound() && !s.Fragment():
		return c == nil
	case s.Flags&edge.ACK != 0:
		return n.answerFromHost(c, s, frame)
	case c.repeats(s, true) && c.state == open:
		return false
	case c.repeats(s, true):
		c.endsAt = n.now + handshakeTimeout
	case c != nil && c.state == called: // both hosts call at once
		n.forget(c)
		return true
	case c != nil && !n.replace(c, &c.up):
		return false
	case n.begin(k, s, calling) == nil:
		return true
	}
	n.passToPeer(frame)
	return false
}

// replace ends a connection for a new one between the same ports, unless that must wait for what a pipe holds.
func (n *Node) replace(c *conn, last *pipe) bool {
	if last.held() > 0 {
		return false
	}
	if c.state == open || c.state == ending {
		n.resetNow(c, last == &c.down, last == &c.up)
	}
	n.forget(c)
	return true
}

func (n *Node) answerFromHost(c *conn, s *edge.Segment, frame []byte) bool {
	switch {
	case c == nil:
		return true
	case c.state >= open: // it has missed the ACK
		c.ackHost = true
		n.wake(c)
		return false
	case c.calls || s.Ack != c.firstSeq+1:
		n.forget(c)
		return true
	}
	// Once it has answered, the other node may have taken over already.
	answer := s.ReadOptions()
	if reason := n.refusal(s, &answer); reason != Accelerated && c.state == called {
		n.config.Reasons.set(c.key, reason)
		n.forget(c)
		return true
	}
	c.toPeer.Follow(s)
	n.takeOver(c, side{s.Seq, s.Window, &answer}, side{c.firstSeq, c.firstWindow, &c.offer})
	n.passToPeer(frame)
	return false
}

// plainSYN takes one from the far side that is not marked, and reports whether it goes on.
func (n *Node) plainSYN(c *conn, s *edge.Segment) bool {
	k, answers := keyOf(s.To, s.From, s.VLANs), s.Flags&edge.ACK != 0
	if !answers && c.repeats(s, false) && c.state >= answered { // an earlier try
		return c.state == answered
	}
	if c != nil && (answers && c.state >= open || !n.makeWay(c)) {
		return false
	}
	if c != nil || !answers {
		options := s.ReadOptions()
		reason := n.refusal(s, &options)
		if reason == Accelerated {
			reason = PeerDeclined
		}
		n.config.Reasons.set(k, reason)
	}
	return true
}

// makeWay is replace for a frame that may lie in the LAN's buffer, which a reset would overwrite.
func (n *Node) makeWay(c *conn) bool {
	if c.down.held() > 0 {
		return false
	}
	n.forget(c)
	return true
}

// markedSYN reports whether it goes on to the host.
func (n *Node) markedSYN(c *conn, k key, s *edge.Segment) bool {
	switch {
	case s.Flags&edge.ACK != 0:
		return n.answerFromPeer(c, s)
	case c.repeats(s, false):
		c.endsAt = n.now + handshakeTimeout
		return c.state != open
	case c != nil && c.state == calling:
		n.forget(c)
	case c != nil && !n.replace(c, &c.down):
		return false
	default:
		n.begin(k, s, called)
	}
	return true
}

func (n *Node) answerFromPeer(c *conn, s *edge.Segment) bool {
	switch {
	case c == nil || !c.calls || s.Ack != c.firstSeq+1:
		return c == nil || c.state < open
	case c.state >= open: // the other node has missed the ACK
		c.peerAckAt = n.now
		n.wake(c)
		return false
	case c.state == calling:
		answer := s.ReadOptions()
		c.toHost.Follow(s)
		n.takeOver(c, side{c.firstSeq, c.firstWindow, &c.offer}, side{s.Seq, s.Window, &answer})
	}
	return s.Seq+1 == c.down.Next
}

// A side is what one host's SYN has said.
type side struct {
	seq     uint32
	window  uint16
	options *edge.Options
}

func (n *Node) takeOver(c *conn, local, remote side) {
	mss := c.Agree(local.options, remote.options, c.toHost.LongestSegment(n.config.MaxFrame))
	// The far host's clock ran on while its SYN crossed, so this one stays behind it.
	sentAt := n.now
	if !c.calls {
		sentAt = c.heardAt
	}
	c.Clock = remote.options.Time - uint32(sentAt/time.Millisecond)
	c.tag = uint16((local.seq + remote.seq) * 0x9e3779b1 >> 16)
	c.Echo = local.options.Time
	c.up.start(local.seq + 1)
	c.up.edge += uint32(remote.window)
	c.down.start(remote.seq + 1)
	c.feeder = edge.NewFeeder(c.down.Next, mss, int(local.window))
	c.sender = newSender(c.up.Next, mss)
	n.setState(c, answered, handshakeTimeout)
}

// establish is for the first segment after the SYNs, which is passed on as an ACK.
func (n *Node) establish(c *conn) {
	n.setState(c, open, never-n.now)
	n.config.Reasons.set(c.key, Accelerated)
	n.Counters.Accelerated++
	c.ackHost, c.heardAt = !c.calls, n.now
	c.peerAckAt = n.now
}
