package custody

import (
	"time"

	"refrain/internal/edge"
	"refrain/internal/packet"
)

const (
	// mostUnsent bounds what a sender may be ahead of the link. More would only add delay, and bytes to lose.
	mostUnsent = 512 << 10
	// plausible is how far a host's numbers may be from those expected.
	plausible = 4 << 20
	burst     = 32 // frames of one connection before the next has a turn
)

// hostSide is the TCP that a node speaks to its host, in the far host's name.
type hostSide struct {
	edge.Terms
	toHost  edge.Path
	feeder  edge.Feeder
	ackHost bool
	// A keepalive goes end to end: its answer waits for one from the other side.
	owesHost bool
}

func (n *Node) fromHost(c *conn, s *edge.Segment) {
	distance := int(int32(s.Seq - c.up.Next))
	switch {
	case c.hostGone:
		c.refuseHost(s)
	case max(distance, -distance) > plausible:
	case s.Fragment(): // it would never get through
		n.abort(c)
	case !s.Sound():
	case s.Flags&edge.RST != 0:
		if distance == 0 || distance == 1 && c.up.ended() {
			n.takeHostReset(c)
		} else if distance > 0 {
			c.ackHost = true // RFC 5961's challenge
		}
	case s.Flags&edge.ACK == 0 || c.feeder.Highest-s.Ack > plausible || c.state == answered && !c.calls:
	default:
		n.takeFromHost(c, s, distance)
	}
}

func (n *Node) takeFromHost(c *conn, s *edge.Segment, distance int) {
	if c.state == answered {
		n.establish(c)
	}
	c.heardAt, c.idleProbes = n.now, 0
	if c.owesPeer {
		c.owesPeer, c.peerAckAt = false, n.now
	}
	options := s.ReadOptions()
	if distance <= 0 {
		c.NoteTime(&options)
	}
	n.hostAcknowledges(c, s, &options)

	keepalive := s.Seq == c.up.ack()-1 && len(s.Payload) <= 1 && s.Flags&edge.FIN == 0
	switch {
	case keepalive && c.state == open && c.up.held() == 0 && c.up.offered() > 0:
		c.owesHost, c.probePeer = true, true
	case s.Bare():
		c.ackHost = c.ackHost || distance < 0
	case c.peerGone && c.down.ended() && len(s.Payload) > 0: // it must not write for long to a host that is gone
		c.endsAt = min(c.endsAt, n.now+resetWithin)
	case c.draining && edge.Before(c.up.Next, s.End()):
	default:
		before := c.up.held()
		c.up.accept(n.config.Memory, s)
		n.Counters.HeldBytes += c.up.held() - before
		n.Counters.TakenBytes += uint64(c.up.held() - before)
		c.ackHost = true
		if !s.Odd && distance == 0 {
			c.toPeer.Follow(s)
		}
	}
}

func (n *Node) hostAcknowledges(c *conn, s *edge.Segment, options *edge.Options) {
	if c.state == over {
		return
	}
	before := c.feeder.Queued
	c.feeder.Acknowledge(n.now, s.Ack, c.WindowOf(s), options, s.Bare())
	fed := before - c.feeder.Queued
	c.down.consume(n.config.Memory, fed)
	n.Counters.HeldBytes -= fed
	n.Counters.FedBytes += uint64(fed)
	if c.feeder.Done && !c.down.finAcked {
		c.down.finAcked = true
		c.down.close(n.config.Memory)
		c.peerAckAt = n.now
	}
}

// takeTooBig shortens the segments to a host behind a narrower link. It reports whether the frame goes on.
func (n *Node) takeTooBig(frame []byte) bool {
	const leastMTU = 576
	complaint, ok := edge.ParseTooBig(frame)
	if !ok {
		return true
	}
	c := n.conns.Find(keyOf(complaint.To, complaint.From, complaint.VLANs))
	if c == nil || c.state < open {
		return true
	}
	headers := packet.IPv6Size + packet.TCPSize
	if complaint.To.Addr().Is4() {
		headers = packet.IPv4Size + packet.TCPSize
	}
	c.feeder.Narrow(complaint.Seq, c.Payload(max(complaint.MTU, leastMTU)-headers))
	n.wake(c)
	return false
}

// hostWindow never takes back what has been offered.
func (n *Node) hostWindow(c *conn) int {
	room := min(mostUnsent-c.unsent(), c.up.room(n.config.Memory), c.LargestWindow())
	return max(room, c.up.offered())
}

// serveHost sends what is due. More says that it has stopped for want of room or of a turn.
func (n *Node) serveHost(c *conn) (sent, more bool) {
	if c.hostResets > 0 && n.now >= c.hostResetAt {
		c.hostResets--
		c.resetsHost, c.hostResetAt = true, n.now+hostResetEvery
	}
	if c.resetsHost {
		if !n.config.LAN.Fits(1) {
			return false, true
		}
		n.resetHost(c)
		return true, false
	}
	if c.hostGone {
		return false, false
	}
	if window := n.hostWindow(c); c.state == open && !c.up.fin && window > 2*c.up.offered() && window >= min(c.feeder.MSS, edge.ChunkSize) {
		c.ackHost = true
	}
	for range burst {
		if !n.config.LAN.Fits(1) {
			return sent, true
		}
		seq, size, fin, ok := c.feeder.Pick(n.now)
		switch {
		case ok:
			n.sendToHost(c, seq, size, fin)
		case c.feeder.Probes:
			c.feeder.Probes = false
			n.sendToHost(c, c.feeder.Una-1, 0, false)
		case c.ackHost:
			n.sendToHost(c, c.feeder.BareSeq(), 0, false)
		default:
			c.feeder.Arm(n.now)
			return sent, false
		}
		sent = true
	}
	return true, true
}

func (n *Node) sendToHost(c *conn, seq uint32, size int, fin bool) {
	flags := uint8(edge.ACK)
	if fin {
		flags |= edge.FIN
	}
	if size > 0 && seq+uint32(size) == c.down.Next {
		flags |= edge.PSH
	}
	window := n.hostWindow(c)
	c.up.edge = c.up.Next + uint32(window)
	frame := c.down.headers(&c.toHost, n.config.LAN.Buffer(), seq, c.up.ack(), flags, c.WindowField(window))
	frame = c.AppendTime(frame, n.now)
	if size == 0 && c.SACK {
		frame = c.up.AppendSACK(frame)
	}
	payload := len(frame)
	frame = c.down.appendBytes(n.config.Memory, frame, seq, size)
	c.toHost.Finish(frame, payload)
	n.config.LAN.Send(len(frame))
	// A segment with bytes has no room to say what is missing, and a host ignores the rest of a probe.
	if size == 0 && !edge.Before(seq, c.feeder.Una) || size > 0 && !c.up.HasGap() {
		c.ackHost = false
	}
}

func (n *Node) passToHost(frame []byte) {
	if len(frame) <= n.config.MaxFrame && n.config.LAN.Fits(1) { // or else the caller tries again
		n.config.LAN.Send(copy(n.config.LAN.Buffer(), frame))
	}
}

// A host that has been silent for long is asked whether it is still there, as TCP's keepalive would.
const (
	idleAfter  = 2 * time.Hour
	idleEvery  = 75 * time.Second
	idleProbes = 9
)

func (c *conn) idleAt() time.Duration {
	return c.heardAt + idleAfter + time.Duration(c.idleProbes)*idleEvery
}
