// Package labels carries labelled content: Multi-Receiver TCP, between hosts that know nothing of it.
//
// The sender, beside the servers, puts labels on their bytes. A router keeps labelled bytes, and answers a
// client's ACKs with those that it has. The sender then holds back the server's copies, and lets it catch up.
// A router resends from its cache, and the server all the rest, so no node keeps bytes for a connection.
//
//  1. Label. The sender reads HTTP's heads as they pass, and adds DATA to the body. DATA also promises how far the label
//     goes on this connection.
//  2. Serve. A router sends what it holds next, and never beyond that promise. It adds ACK to the client's ACKs, and while
//     it needs nothing passes on only one for each 128 KiB or 20 ms.
//  3. Steer. The sender turns the routers' credit into the server's window. So after a stretch from a cache, the path
//     sees a slow start, whatever the server has come to believe.
//  4. Catch up. The sender withholds what routers have sent, and acknowledges it in the client's name as the server sends
//     it. It holds the client's FIN until then, or the server would log half a response.
//
// ACKs at the LAN's speed would teach BBR a round trip that is far too short. So a server gets them only once it has
// shown that it sends in bursts, or once the client has closed (tempo.go).
//
// A Node belongs to one worker, which must see every frame that Concerns it, so all connections share one cache
// without a lock. It does no I/O, is told the time, and allocates nothing.
//
// # Several routers
//
// The stateful router nearest to a client is in charge. It sends what it holds, in order, within the client's window and a
// congestion window of its own, and asks upstream for the rest. Routers further up send what they can of that, and the server
// the remainder. Once it has sent a client some bytes, it also resends from its cache what that client loses.
//
// It need not see the handshake. After its restart or a change of route, it takes a connection up at the first labelled segment
// that the client acknowledges, and serves it a round trip later. That needs a sender newer than release 1272ad3; with that one
// it only stores.
//
// With label-flows=0 a router keeps no table of connections, and so suits a place where very many pass. It stores all labelled
// bytes that come from its WAN side, and answers only what a stateful router has asked. It answers a request from its start or
// not at all, so up to 64 KiB of each stretch that it holds may come from further up. The stateful router must keep such
// answers until their turn, so give it a label-cache-size of several times what the path holds.
//
// Requests that are under way are not merged at a stateless router, since it keeps no list of who waits; the paper's scheme has
// none either. Two sites that fetch one file in step each pay for it in full. A site that is a round trip or more behind
// another gets what has passed the router. Clients behind one stateful router do share what is under way.
//
// # Limits
//
//   - One worker does all the work on labels. With cache-dir too, it also takes the cache's connections, with one worker's
//     share of their room.
//   - The sender follows 4,096 connections, and a router label-flows. Unanswered handshakes and connections that have been idle
//     for 2 s give way to new ones. Others pass untouched, as do those that the bypass rules name, or that use MD5, TCP-AO,
//     MPTCP, accurate ECN or data in the SYN. A connection that is idle for ten minutes is forgotten.
//   - The cache is kept and evicted in runs of 16 KiB, least recently used first. A restart of the router empties it, and a
//     restart of the sender changes every label.
//   - A label costs 20 bytes a segment, 1.4%, on every connection to label-ports. Labelled segments hold at most 2,040 bytes.
//   - A connection's labels end with a request that is chunked, resent or out of order, a request line of over 1,024 bytes,
//     more than 16 pipelined requests, or an ICMP message that the path's MTU is smaller.
//   - During a first download the server resends all that is lost, so loss on the clients' LAN costs a round trip of the WAN,
//     as it would without labels.
//   - A server that paces, as BBR does, catches up at the WAN's round trip until the client closes. Its next response on that
//     connection waits for that.
//   - If a router stops, its connections go on. If the sender stops or is bypassed, those that are being served may break.
package labels

import (
	"net/netip"
	"sync/atomic"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

// A Config is what a Node is made from.
type Config struct {
	// Ports makes the node the sender for those ports of the LAN's servers.
	Ports *tcp.Ports
	// Memory makes it a router for the LAN's clients, which is stateless if Flows is zero.
	Memory []byte
	Flows  int

	Secret   [32]byte // random, so that nobody can guess a label or make two collide
	ID       uint16   // random too: it tells the sender which clients share a router
	MaxFrame int
	// LAN and Link take the frames of labelled connections. A router leaves room in LAN for Reserve frames that are not its own.
	LAN, Link tcp.Port
	Reserve   int
}

// Counters are totals since the start, but for the first two.
type Counters struct {
	Connections int
	UsedBytes   int64
	Unwatched   uint64 // connections that found no room
	Evicted     uint64 // dead handshakes and idle connections that have given way

	Labels, LabelledBytes, WithheldBytes uint64 // of the sender
	StoredBytes, ServedBytes, Conflicts  uint64 // of the router
	ResentBytes                          uint64
	LANFull, LinkFull                    uint64 // frames
}

// A Node is a sender, a router or both.
type Node struct {
	sender *sender // or nil
	router *router // or nil
	common
}

// common is what the roles share.
type common struct {
	config    Config
	counters  Counters
	lan, link outlet
	exempt    func(client, server netip.AddrPort) bool
	// servers has a bit for the hash of each that has offered labels. Every worker reads it.
	servers [1 << 11]atomic.Uint32

	now     time.Duration
	segment segment
	options [2 * maxOptions]byte
}

// New returns a Node with no connections.
func New(config Config) *Node {
	n := &Node{}
	n.config = config
	n.lan = outlet{config.LAN, &n.counters.LANFull}
	n.link = outlet{config.Link, &n.counters.LinkFull}
	n.exempt = func(_, _ netip.AddrPort) bool { return false }
	if config.Ports != nil {
		n.sender = newSender(&n.common)
	}
	if config.Memory != nil {
		n.router = newRouter(&n.common)
	}
	return n
}

// Exempt names the connections to leave alone from now on.
func (n *Node) Exempt(exempt func(client, server netip.AddrPort) bool) { n.exempt = exempt }

func (n *common) serverBit(server netip.AddrPort) (word *atomic.Uint32, mask uint32) {
	address := server.Addr().As16()
	hash := (be.Uint32(address[12:]) ^ uint32(server.Port())<<16) * 0x9e3779b1 >> 16
	return &n.servers[hash/32], 1 << (hash % 32)
}

func (n *common) hasOffered(server netip.AddrPort) bool {
	word, mask := n.serverBit(server)
	return word.Load()&mask != 0
}

func (n *common) sendsFor(server netip.AddrPort) bool {
	return n.config.Ports != nil && n.config.Ports.Has(server.Port())
}

// Concerns reports whether the node must see a frame. Any worker may ask.
func (n *Node) Concerns(f *packet.Frame) bool {
	var s tcp.Segment
	if s.Read(f) {
		return n.concerns(&s)
	}
	_, ok := tooBig(f)
	return ok
}

func (n *Node) concerns(s *tcp.Segment) bool {
	switch {
	case n.sendsFor(s.From) || n.sendsFor(s.To):
		return true
	case n.router == nil:
		return false
	case n.config.Flows > 0:
		return s.Flags&tcp.SYN != 0 || n.hasOffered(s.From) || n.hasOffered(s.To) ||
			len(s.OptionBytes()) >= dataSize && marksOf(s).data != nil
	}
	m := marksOf(s)
	return m.data != nil || m.ack != nil
}

// take returns the frame's segment, if it is one to work on.
func (n *Node) take(now time.Duration, f *packet.Frame) *segment {
	n.now = now
	s := &n.segment
	if !s.Read(f) {
		n.heedICMP(f)
		return nil
	}
	if s.Odd && n.sendsFor(s.To) {
		n.sender.doubt(s.SourceKey())
	}
	if s.Odd || !n.concerns(&s.Segment) {
		return nil
	}
	s.read()
	return s
}

// heedICMP leaves a connection to its hosts if its path is narrow. The server would fill that MTU, with no room for DATA.
func (n *Node) heedICMP(f *packet.Frame) {
	key, ok := tooBig(f)
	if ok && n.sender != nil {
		n.sender.narrow(key)
	}
	if ok && n.router != nil && !n.router.stateless() {
		n.router.ignore(n.router.conns.Find(key))
	}
}

// FromLAN reports whether the frame goes on to the link. If not, the node has sent what must.
func (n *Node) FromLAN(now time.Duration, f *packet.Frame) bool {
	s := n.take(now, f)
	if s == nil {
		return true
	}
	if n.router != nil && !n.router.fromLAN(s) {
		return false
	}
	return !n.sendsFor(s.From) || n.sender.fromServer(s)
}

// FromWAN reports whether the frame goes on to the LAN. If not, the node has sent what must.
func (n *Node) FromWAN(now time.Duration, f *packet.Frame) bool {
	s := n.take(now, f)
	if s == nil {
		return true
	}
	if n.sendsFor(s.To) && !n.sender.fromClient(s) {
		return false
	}
	return n.router == nil || n.router.fromServer(s)
}

// Step does what has been put off, and returns by when it must be called again.
func (n *Node) Step(now time.Duration) (due time.Duration) {
	n.now, due = now, tcp.Never
	if n.sender != nil {
		due = n.sender.conns.step(now, n.sender.serve)
	}
	if n.router != nil {
		due = min(due, n.router.conns.step(now, n.router.serve))
	}
	return due
}

// Counters returns the node's counters.
func (n *Node) Counters() Counters {
	c := n.counters
	if n.sender != nil {
		c.Connections += n.sender.conns.Len()
	}
	if n.router != nil {
		c.Connections += n.router.conns.Len()
		c.UsedBytes = int64(n.router.store.blocks.Len()) * blockSize
	}
	return c
}

// MaxFlows returns the most that AppendFlows appends.
func (n *Node) MaxFlows() int { return senderConns + n.config.Flows }

// AppendFlows appends the connections that have had labelled bytes.
func (n *Node) AppendFlows(flows []Flow) []Flow {
	if n.sender != nil {
		flows = n.sender.conns.appendFlows(flows)
	}
	if n.router != nil {
		flows = n.router.conns.appendFlows(flows)
	}
	return flows
}
