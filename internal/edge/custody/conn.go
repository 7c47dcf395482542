package custody

import (
	"container/heap"
	"time"

	"refrain/internal/edge"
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

// A conn is a connection between a host on this LAN and one behind the other node.
type conn struct {
	key     key
	state   state
	calls   bool          // this LAN's host has begun it
	endsAt  time.Duration // the state, unless it is open
	heardAt time.Duration // anything from the host

	firstSeq    uint32 // of the SYN
	firstWindow uint16
	offer       edge.Options

	up, down pipe // to the other node, and from it
	hostSide
	peerSide
	end

	listings [2]listing
	timer    time.Duration
	place    int // among the timers
}

// add returns nil if there is no room.
func (n *Node) add(k key, s state) *conn {
	if n.conns.Full() || !n.config.Memory.admit() {
		n.Counters.NoRoom++
		return nil
	}
	c := n.conns.Add(k)
	*c = conn{key: k, state: s, calls: s == calling, timer: never}
	c.up.promised, c.down.promised = true, true
	c.peerAckAt = never
	heap.Push(&n.timers, c)
	return c
}

func (n *Node) forget(c *conn) {
	n.setState(c, over, 0)
	n.ready.remove(c)
	heap.Remove(&n.timers, c.place)
	n.conns.Remove(c.key)
}

func (n *Node) setState(c *conn, s state, lasts time.Duration) {
	counts := func(s state) bool { return s == open || s == ending }
	if counts(c.state) {
		n.Counters.Connections--
	}
	if counts(s) {
		n.Counters.Connections++
	}
	c.state, c.endsAt = s, n.now+lasts
	n.schedule(c, c.endsAt)
	if s == over {
		n.discardUp(c)
		n.discardDown(c)
	}
}

func (n *Node) discardUp(c *conn) {
	n.Counters.HeldBytes -= c.up.close(n.config.Memory)
	n.turns.remove(c)
	c.sender.stop()
}

func (n *Node) discardDown(c *conn) {
	n.Counters.HeldBytes -= c.down.close(n.config.Memory)
	c.feeder = edge.Feeder{Una: c.feeder.Una, Next: c.feeder.Highest, Highest: c.feeder.Highest}
}

// serve does all that is due for a connection but bulk for the link. More says that it has been cut short.
func (n *Node) serve(c *conn) (sent, more bool) {
	if !n.keepTime(c) {
		return false, false
	}
	if c.state < open {
		n.schedule(c, c.endsAt)
		return false, false
	}
	n.moveOn(c)
	sent, more = n.serveHost(c)
	if !n.servePeer(c) {
		more = true
	}
	n.schedule(c, n.nextTime(c))
	return sent, more
}
