// Package accelerate hides a tunnel's round trip from TCP. The node beside a sender acknowledges its bytes
// and keeps them until the other node has them, which passes them to the receiver at the LAN's speed.
//
// The two nodes speak a plainer TCP, in frames that the tunnel marks, so that no host ever sees or makes one.
// The handshake and both FINs are answered only by the hosts. All numbers and timestamps are the hosts' own,
// so a node that holds none of a connection's bytes can leave it at any moment, or die: see handback.go.
//
//  1. Agree. A node that would take part passes its host's SYN on in a marked frame. Each takes over only when both
//     SYNs have crossed so.
//  2. Take. Bytes from a host are acknowledged and kept. A node keeps only about 2 ms of frames in the queue, and serves its
//     connections round robin, so CoDel has nothing to drop. A connection that has been quiet goes first.
//  3. Hand over. There is no slow start between the nodes. What repair leaves lost is sent again from the gap on, which is
//     cheap, since the rest then crosses as references. While the tunnel does not repair, a congestion window binds.
//  4. Hand back. A new epoch means that the peer has forgotten its connections. This node then speaks plain TCP to the far
//     host, whose numbers show whether bytes are lost. If so it resets both hosts; if not it delivers what it holds, and forgets.
//
// Lost bytes leave a gap that nobody can fill, and the FIN lies beyond it. That is why a broken stream never looks complete.
//
// A Node belongs to one worker, which must see both directions of its connections. It does
// no I/O, is told the time and allocates nothing. Workers share the Memory and the Reasons.
//
// # What the hosts see
//
//   - The handshake, keepalives and both closes go end to end. A FIN is acknowledged only when the far host has all the bytes.
//     Until then its sender sees a closed window, which keeps it waiting however long the reader pauses.
//   - Sequence numbers, DSCP, TTL, the IPv6 flow label and urgent data are kept. Segments are cut anew, and a timestamp may be
//     a second old.
//   - Each end heeds ECN's marks on its own LAN, and follows a gateway whose MAC address changes.
//   - A host may be far from its end, or on Wi-Fi. The end sends to it as Linux would, with CUBIC and, if the host has it,
//     SACK.
//   - A host's reset follows the bytes that it was told had arrived, for up to 2 s at each end. It is repeated for four
//     minutes, in case its receiver sleeps. A stream that has its FIN waits up to 20 minutes for a slow reader.
//   - A connection whose segments arrive in IP fragments is reset.
//
// # Restarts and outages
//
//   - A key rotation, a flush, a change of settings: Go on.
//   - An outage, or a host that sleeps: Go on. Bytes that are held wait for 20 minutes, which is longer than Linux would; then
//     both hosts are reset.
//   - SIGTERM: Both ends deliver what they hold, for up to 30 s, or 5 s without progress, and hand them back. Those whose bytes
//     the stopping end still holds are reset.
//   - One end is killed, or crashes: When it is back, they are handed back, after the other end has delivered what it holds. If
//     the dead end held bytes, both hosts are reset: mostly within 3 s, and at worst after four minutes.
//   - Both ends are killed at once; or one is, and the other has handed back before it could know: Those of which neither held
//     bytes go on. Nobody is left to reset the others: they hang until the hosts time out, and never look complete.
//   - Two idle hours: Are handed back.
//
// # Room
//
// When there is no room for a new connection, the oldest unanswered handshake gives way. If there are few of those, the
// connection that has been idle the longest is handed back, provided that is over 2 s.
//
// accelerate-memory is set aside when the setting is first on, with a table of fixed size. It is taken as it is used, and kept
// until the end stops. From then on, workers also pass TCP among themselves, so that one sees both directions.
//
// A sender is let 512 KiB ahead of the link, and a far one three of its round trips more. One direction of a connection may
// have 32 MiB under way, which is also the most that it moves in a round trip. Each is sure of 4 KiB, and gets more only while
// it has under half of what is spare.
//
// Once a reader's window has closed, the end fetches ahead only four times what the reader took in the last round trip, so
// nothing more crosses for one that has stopped. For a reader behind a slow link it fetches up to 4 MiB ahead.
package accelerate

import (
	"net/netip"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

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
	Memory      *tcp.Pool
	Reasons     *Reasons
	LAN         tcp.Port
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
	HandsBack bool // the other node goes on with a connection that this one leaves
	RoundTrip time.Duration
	Depth     int // the backlog that keeps the link busy
}

// Counters are totals since the start, but for the first two.
type Counters struct {
	Connections int // that are accelerated and not over
	HeldBytes   int

	Accelerated, NoRoom    uint64 // connections
	Broken, HandedBack     uint64 // connections that the node has had to reset, and that it has left to their hosts
	TakenBytes, FedBytes   uint64 // from this LAN's hosts, and to them
	HandedBytes, SentAgain uint64 // to the other node
}

// A Node is a table of connections.
type Node struct {
	Counters   Counters
	Conditions Conditions

	config       Config
	plain        tcp.Port // the link, for frames that are not marked
	now          time.Duration
	wasDown      bool // the link, at the last step
	downAt, upAt time.Duration
	stopping     bool

	conns      tcp.Table[tcp.Key, conn] // by the end on this LAN, and then the other
	roundRobin tcp.List                 // have bytes that wait for the link
	segment    tcp.Segment
}

type plainLink struct{ Link }

func (l plainLink) Send(n int) { l.Link.Send(n, false) }

// New returns a node with no connections.
func New(config Config) *Node {
	return &Node{
		config: config, plain: plainLink{config.Link},
		conns: tcp.NewTable[tcp.Key, conn](config.Connections), roundRobin: tcp.NewList(config.Connections),
	}
}

// Idle reports whether frames that are not marked need not be shown to the node.
func (n *Node) Idle() bool { return n.conns.Len() == 0 && n.Conditions.Refusal == Off }

// Empty reports whether it remembers no connection.
func (n *Node) Empty() bool { return n.conns.Len() == 0 }

// FromLAN reports whether the frame goes on to the link as it is.
func (n *Node) FromLAN(now time.Duration, f *packet.Frame) bool {
	n.now = now
	s := &n.segment
	if !s.Read(f) {
		return n.takeTooBig(f, true)
	}
	c := n.conns.Find(s.SourceKey())
	switch {
	case s.Flags&(tcp.SYN|tcp.RST) == tcp.SYN:
		return n.synFromHost(c, s)
	case c == nil:
		return true
	case c.state.awaitsAnswer():
		if s.Has(tcp.RST) || c.calls { // an earlier try has got through as it was
			n.forget(c)
		}
		return true
	}
	n.fromHost(c, s)
	return false
}

// FromWAN reports whether a frame that is not marked goes on to the LAN. It may lie in the LAN's buffer.
func (n *Node) FromWAN(now time.Duration, f *packet.Frame) bool {
	n.now = now
	s := &n.segment
	if !s.Read(f) {
		return n.takeTooBig(f, false)
	}
	c := n.conns.Find(s.DestinationKey())
	switch {
	case s.Flags&(tcp.SYN|tcp.RST) == tcp.SYN:
		return n.plainSYN(c, s)
	case c == nil:
		return true
	case c.state == calling && !s.Has(tcp.RST):
		return true
	case c.mayHaveBegun() && s.Seq != c.down.Next && s.Ack == c.up.Next && !s.Has(tcp.RST):
		n.establish(c)
		n.loseOtherNode(c, false)
	case c.state < open: // the other node has no part in it
		n.forget(c)
		return true
	}
	n.fromFarHost(c, s)
	return false
}

// FromPeer takes a marked frame, which must not lie in the LAN's buffer.
func (n *Node) FromPeer(now time.Duration, f *packet.Frame) {
	n.now = now
	s := &n.segment
	if !s.Read(f) {
		return
	}
	switch c := n.conns.Find(s.DestinationKey()); {
	case s.Has(tcp.SYN):
		if n.markedSYN(c, s) {
			n.passToHost(f.Bytes)
		}
	case c == nil || c.state.awaitsAnswer() || c.alone || s.Checksum() != c.tag:
		n.refusePeer(s)
	default:
		n.wake(c)
		n.fromPeer(c, s)
	}
}

// Handshake reports whether a marked frame is a host's own, for a node that has never accelerated.
func Handshake(f *packet.Frame) bool {
	var s tcp.Segment
	return s.Read(f) && s.Has(tcp.SYN)
}

// Step does what is due. Blocked says that it waits for room on the LAN.
func (n *Node) Step(now time.Duration) (busy, blocked bool, due time.Duration) {
	const perStep = 128
	n.now = now
	n.watchLink()
	for range min(n.conns.Ready(now), perStep) {
		c := n.conns.Next()
		sent, more := n.serve(c)
		busy = busy || sent || !more
		if more {
			n.wake(c)
		}
	}
	busy = n.schedule() || busy
	waits := n.conns.Ready(now) > 0
	due = n.conns.Due()
	if waits && !busy {
		due = min(due, now+time.Millisecond) // for the link to have room
	}
	return busy, waits && !n.config.LAN.Fits(1), due
}

func (n *Node) wake(c *conn) { n.conns.Wake(c.id) }

// watchLink notices the link's return.
func (n *Node) watchLink() {
	if n.Conditions.Up != n.wasDown {
		return
	}
	n.wasDown = !n.Conditions.Up
	if n.wasDown {
		n.downAt = n.now
		return
	}
	n.upAt = n.now
	for c := range n.conns.All() {
		// What the link has dropped meanwhile need not wait for a timeout that has backed off.
		c.sender.deadline, c.sender.retries = 0, 0
		c.resetsPeer = c.resetsPeer || c.state == over && c.hostGone
		if c.alone {
			n.inquire(c)
		}
		n.wake(c)
	}
}
