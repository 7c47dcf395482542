package accelerate

import (
	"time"

	"refrain/internal/tcp"
)

type state uint8

const (
	calling  state = iota // this LAN's host has sent a SYN
	called                // the far host has
	answered              // both have, but the caller's ACK has not been seen
	open
	ending // one side is gone, and the other gets what is held before its reset
	over   // it stays for a while, to answer stragglers
)

func (s state) awaitsAnswer() bool { return s < answered }
func (s state) carries() bool      { return s == open || s == ending }

// A conn is a connection between a host on this LAN and one behind the other node.
type conn struct {
	id     tcp.ID
	state  state
	endsAt time.Duration // the state, unless it is open

	calls     bool // this LAN's host has begun it
	call      tcp.Greeting
	greetedAt time.Duration // when the host was passed the other's SYN

	up, down tcp.Stream // to the other node, and from it
	counted  int        // of their bytes, in HeldBytes
	// Of far, only the path is in use until the node is alone.
	host, far tcp.Endpoint
	hostSide
	peerSide
	inquiry
	end
}

// add returns nil if there is no room.
func (n *Node) add(k tcp.Key, s state) *conn {
	if n.conns.Full() && !n.evict() {
		return nil
	}
	id, c := n.conns.Add(n.now, k)
	*c = conn{id: id, state: s, calls: s == calling}
	c.host.In, c.host.Out = &c.up, &c.down
	c.far.In, c.far.Out = &c.down, &c.up
	c.peerAckAt = tcp.Never
	return c
}

// hasMemory reports whether one more connection leaves enough to those that there are. It may evict one.
func (n *Node) hasMemory() bool {
	enough := func() bool { return n.config.Memory.Spare() >= 2+n.config.Memory.Chunks()/8 }
	return enough() || n.evict() && enough()
}

// evict has a dead handshake or an idle connection give way, and reports whether one has.
func (n *Node) evict() bool {
	c := n.conns.Victim(n.now, n.canSpare)
	if c != nil {
		n.leave(c)
	}
	return c != nil
}

func (n *Node) forget(c *conn) {
	n.setState(c, over, 0)
	n.conns.Remove(c.id)
}

func (n *Node) setReason(c *conn, reason Reason) { n.config.Reasons.set(n.conns.KeyAt(c.id), reason) }

func (n *Node) setState(c *conn, s state, lasts time.Duration) {
	if c.state.carries() {
		n.Counters.Connections--
	}
	if s.carries() {
		n.Counters.Connections++
	}
	c.state, c.endsAt = s, n.now+lasts
	n.conns.WakeBy(c.id, c.endsAt)
	if s == over {
		n.conns.Retire(n.now, c.id)
		c.down.Close()
		n.discardUp(c)
	}
}

func (n *Node) discardUp(c *conn) {
	c.up.Close()
	n.count(c)
	n.roundRobin.Remove(c.id)
	c.sender.stop()
}

// count must follow any change of what the connection holds.
func (n *Node) count(c *conn) {
	held := c.up.Held() + c.down.Held()
	n.Counters.HeldBytes += held - c.counted
	c.counted = held
}

// serve does all that is due for a connection but bulk for the link. More says that it has been cut short.
func (n *Node) serve(c *conn) (sent, more bool) {
	if !n.keepTime(c) {
		return false, false
	}
	if c.state < open {
		more = c.host.AckDue && !n.config.LAN.Fits(1)
		if c.host.AckDue {
			c.host.SendBare(n.config.LAN, c.host.Next)
		}
		n.conns.WakeBy(c.id, c.endsAt)
		return false, more
	}
	n.moveOn(c)
	sent, more = n.serveHost(c)
	if c.alone {
		sentFar, moreFar := n.serveFarHost(c)
		sent, more = sent || sentFar, more || moreFar
	} else if !n.servePeer(c) {
		more = true
	}
	if !more && n.isDoneWith(c) {
		n.leave(c)
		return sent, false
	}
	n.conns.WakeBy(c.id, n.nextTime(c))
	return sent, more
}

// keepTime acts on the deadlines that have passed. It reports false if the connection is gone.
func (n *Node) keepTime(c *conn) bool {
	if c.state == over && (c.resetProbes > 0 || c.hostResets > 0 || !n.Conditions.Up) {
		c.endsAt = n.now + lingerFor
	}
	if n.now >= c.endsAt && c.state != ending {
		n.forget(c)
		return false
	}
	if !c.state.carries() {
		return true
	}
	if c.up.Held() == 0 || n.Conditions.Up {
		c.movedAt = n.now
	}
	hostFails := !c.hostGone && !c.host.Expire(n.now)
	farHostFails := c.alone && !c.peerGone && !c.far.Expire(n.now)
	if hostFails || farHostFails || n.now-max(c.movedAt, n.downAt) > tcp.GiveUpAfter {
		n.abort(c)
	}
	if s := &c.sender; s.deadline != 0 && n.now >= s.deadline && s.expire(n.now, &n.Conditions) {
		c.probePeer = true
	}
	return true
}

func (n *Node) nextTime(c *conn) time.Duration {
	next := c.endsAt
	if c.state.carries() {
		next = min(next, n.idleAt(c))
	}
	if c.state.carries() && !c.up.Delivered() {
		next = min(next, n.now+remindEvery)
	}
	if !c.hostGone && c.state != over {
		next = min(next, c.host.Deadline())
	}
	if c.hostResets > 0 {
		next = min(next, c.hostResetAt)
	}
	if c.alone {
		next = min(next, n.nextInquiry(c))
	} else if n.Conditions.Up && !c.peerGone {
		next = min(next, c.peerAckAt)
	}
	if c.sender.deadline != 0 {
		next = min(next, c.sender.deadline)
	}
	return max(next, n.now+time.Millisecond)
}
