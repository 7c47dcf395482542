// Package custody hides a tunnel's round trip from TCP. The node beside a sender acknowledges its bytes
// and keeps them until the other node has them, which feeds them to the receiver at the LAN's speed.
//
// The two nodes speak a plainer TCP with the hosts' own numbers, in frames that the tunnel marks, so that no
// host ever sees or makes one. The handshake and both FINs are answered only by the hosts.
//
// A Node belongs to one worker, which must see both directions of its connections. It does
// no I/O, is told the time and allocates nothing. Workers share the Memory and the Reasons.
package custody

import (
	"net/netip"
	"time"

	"refrain/internal/edge"
)

const never = time.Duration(1 << 62)

// A Link takes frames for the other side.
type Link interface {
	// Backlog returns how many marked frames wait for it.
	Backlog() int
	Fits(n int) bool
	Buffer() []byte
	Send(n int, marked bool)
}

// A Config is what a Node is made from.
type Config struct {
	Connections int
	MaxFrame    int // on the LAN
	Memory      *Memory
	Reasons     *Reasons
	LAN         edge.Port
	Link        Link
	// Exempt names the connections to leave alone.
	Exempt func(from, to netip.AddrPort) bool
}

// Conditions may change at any time.
type Conditions struct {
	// Refusal is why new connections pass untouched, or Accelerated.
	Refusal   Reason
	Up        bool
	Repaired  bool // the tunnel mends loss, and sees to congestion
	RoundTrip time.Duration
	Depth     int // the backlog that keeps the link busy
}

// Counters are totals since the start, but for the first two.
type Counters struct {
	Connections int // that are accelerated and not over
	HeldBytes   int

	Accelerated, NoRoom    uint64 // connections
	Broken                 uint64 // connections that the node has had to reset
	TakenBytes, FedBytes   uint64 // from this LAN's hosts, and to them
	HandedBytes, SentAgain uint64 // to the other node
}

// A Node is a table of connections.
type Node struct {
	Counters   Counters
	Conditions Conditions

	config    Config
	now       time.Duration
	wasDown   bool // the link, at the last step
	downSince time.Duration
	away      bool // for too long
	stopping  bool

	conns   edge.Table[key, conn]
	ready   list // have something to do
	turns   list // have bytes that wait for the link
	timers  timers
	segment edge.Segment
}

type key struct {
	local, remote [16]byte
	ports, vlans  uint32
	is4           bool // or an IPv6 segment could pass for an IPv4 connection's
}

func keyOf(local, remote netip.AddrPort, vlans uint32) key {
	return key{local.Addr().As16(), remote.Addr().As16(), uint32(local.Port())<<16 | uint32(remote.Port()), vlans, local.Addr().Is4()}
}

// New returns a node with no connections.
func New(config Config) *Node {
	n := &Node{config: config, conns: edge.NewTable[key, conn](config.Connections), turns: list{which: 1}}
	n.timers = make(timers, 0, config.Connections)
	return n
}

// Idle reports whether frames that are not marked need not be shown to the node.
func (n *Node) Idle() bool { return n.conns.Used == 0 && n.Conditions.Refusal == Off }

// FromLAN reports whether the frame goes on to the link as it is.
func (n *Node) FromLAN(now time.Duration, frame []byte) bool {
	n.now = now
	s := &n.segment
	if !s.Parse(frame) {
		return n.takeTooBig(frame)
	}
	k := keyOf(s.From, s.To, s.VLANs)
	c := n.conns.Find(k)
	switch {
	case s.Flags&(edge.SYN|edge.RST) == edge.SYN:
		return n.synFromHost(c, k, s, frame)
	case c == nil:
		return true
	case c.state.awaitsAnswer():
		if s.Flags&edge.RST != 0 {
			n.forget(c)
		}
		return true
	}
	n.fromHost(c, s)
	n.wake(c)
	return false
}

// FromWAN reports whether a frame that is not marked goes on to the LAN.
func (n *Node) FromWAN(now time.Duration, frame []byte) bool {
	n.now = now
	s := &n.segment
	if !s.Parse(frame) {
		return true
	}
	c := n.conns.Find(keyOf(s.To, s.From, s.VLANs))
	if s.Flags&(edge.SYN|edge.RST) == edge.SYN {
		return n.plainSYN(c, s)
	}
	switch {
	case c == nil:
		return true
	case c.state.awaitsAnswer() && s.Flags&edge.RST == 0:
		return true
	case c.state.awaitsAnswer() || c.state == answered: // the other node has no part in it
		n.forget(c)
		return true
	case c.peerGone && s.Flags&(edge.ACK|edge.RST) == edge.ACK:
		n.sendToFarHost(c, s.Ack, 0, edge.RST)
	case !c.peerGone:
		c.peerAckAt = now // if the other node has forgotten it, that draws a reset
		n.wake(c)
	}
	return false
}

// FromPeer takes a marked frame, which must not lie in the LAN's buffer.
func (n *Node) FromPeer(now time.Duration, frame []byte) {
	n.now = now
	s := &n.segment
	if !s.Parse(frame) {
		return
	}
	k := keyOf(s.To, s.From, s.VLANs)
	switch c := n.conns.Find(k); {
	case s.Flags&edge.SYN != 0:
		if n.markedSYN(c, k, s) {
			n.passToHost(frame)
		}
	case c == nil || c.state.awaitsAnswer():
		n.refusePeer(s)
	default:
		n.wake(c)
		n.fromPeer(c, s)
	}
}

// Handshake reports whether a marked frame is a host's own, for a node that has never accelerated.
func Handshake(frame []byte) bool {
	var s edge.Segment
	return s.Parse(frame) && s.Flags&edge.SYN != 0
}

// Step does what is due. Blocked says that it waits for room on the LAN.
func (n *Node) Step(now time.Duration) (busy, blocked bool, due time.Duration) {
	const turns = 128
	n.now = now
	n.watchLink()
	n.expire()
	for range min(n.ready.length, turns) {
		c := n.ready.pop()
		sent, more := n.serve(c)
		busy = busy || sent || !more
		if more {
			n.wake(c)
		}
	}
	busy = n.takeTurns() || busy
	due = n.timers.due()
	if n.ready.length > 0 && !busy {
		due = min(due, now+time.Millisecond) // for the link to have room
	}
	return busy, n.ready.length > 0 && !n.config.LAN.Fits(1), due
}

func (n *Node) wake(c *conn) { n.ready.push(c) }

// each visits every connection. It may forget the one that it is given.
func (n *Node) each(visit func(*conn)) {
	for i := 0; i < len(n.conns.Entries) && n.conns.Used > 0; i++ {
		if e := &n.conns.Entries[i]; e.InUse {
			visit(&e.Value)
		}
	}
}
