package labels

import (
	"net/netip"
	"time"

	"refrain/internal/tcp"
)

const (
	// grantSegments of each run are sent unasked. With a head before them, they are a server's initial window.
	grantSegments = 9
	leastMSS      = 536 + dataSize
	// A client's segment is believed if it lies so near to its last.
	clientReach = 1 << 24

	handshakeTimeout = 10 * time.Second
	closedTimeout    = time.Minute // for so long, flows still shows it
	idleTimeout      = 10 * time.Minute
)

type endpoint struct {
	address [16]byte
	port    uint32
}

func endpointOf(a netip.AddrPort) endpoint { return endpoint{a.Addr().As16(), uint32(a.Port())} }

// A host is what a node knows of one side of a connection. Its bytes have positions, which start at 0 and do not wrap.
type host struct {
	path   tcp.Path
	first  uint32 // the sequence number of position 0
	next   int64
	ack    uint32
	window uint16
	time   uint32
	echo   uint32 // the other host's timestamp that it has last accepted
	ended  bool
}

func newHost(s *segment, first uint32) host {
	h := host{first: first, ack: s.Ack, window: s.Window, time: s.Time, echo: s.Echo}
	h.path.Follow(&s.Segment)
	return h
}

func (h *host) position(seq uint32) int64 { return h.next + int64(int32(seq-h.seq(h.next))) }
func (h *host) seq(position int64) uint32 { return h.first + uint32(position) }

// hear notes what a node needs to speak in the host's name, and to it.
func (h *host) hear(s *segment, other *host) {
	h.path.Follow(&s.Segment)
	other.path.Heed(&s.Segment)
	if !tcp.Before(s.Ack, h.ack) {
		h.ack, h.window = s.Ack, s.Window
	}
	if s.Timed {
		h.time, h.echo = tcp.Later(h.time, s.Time), tcp.Later(h.echo, s.Echo)
	}
	h.ended = h.ended || s.Has(tcp.FIN)
}

// refuses reports whether the host will take a segment for a stale one, by its timestamp.
func (h *host) refuses(s *segment) bool { return s.Timed && tcp.Before(s.Time, h.echo) }

type phase uint8

const (
	calling phase = iota
	joining       // a router has seen labels of a connection whose handshake it has not
	established
	reset
)

// A call is a client's SYN.
type call struct {
	client  host
	options tcp.Options
	at      time.Duration
}

// A conn is what both the sender and a stateful router keep of a connection.
type conn struct {
	id    tcp.ID
	phase phase
	// A new call changes nothing until the server has answered it: anyone can send a SYN.
	call call

	client, server host
	timed, sack    bool
	scale          uint8 // of the client's window
	mss            int64 // what a segment holds beside DATA
	acked, room    int64 // the client's window, as positions
	runs           runs

	labelled, spared uint64 // bytes, and those of them that have not crossed the link
}

func (c *conn) shared() *conn { return c }

func (c *conn) hearCall(s *segment, now time.Duration) {
	c.call = call{newHost(s, s.Seq+1), s.Options, now}
}

// answers reports whether a SYN-ACK is for the last call, and whether it is the first such.
func (c *conn) answers(s *segment) (ok, first bool) {
	ok = s.Ack == c.call.client.first && c.call.options.MSS > 0
	return ok, c.phase != established || c.server.first != s.Seq+1
}

// suits reports whether a SYN or SYN-ACK is of a connection that a node may take part in.
func suits(s *segment) bool {
	return !s.Foreign && len(s.Payload) == 0 && s.MSS >= leastMSS && !s.Has(tcp.RST|tcp.FIN) && s.Sound()
}

// agree starts the connection that a SYN-ACK makes of the call.
func (c *conn) agree(s *segment) {
	call := c.call
	*c = conn{id: c.id, phase: established, call: call, client: call.client, server: newHost(s, s.Seq+1)}
	c.client.ack, c.client.echo = c.server.first, s.Time
	c.room = int64(c.client.window)
	c.timed, c.sack = call.options.Timed && s.Timed, call.options.SACK && s.SACK
	if call.options.Scales && s.Scales {
		c.scale = call.options.Scale
		c.server.window >>= s.Scale // a SYN's is not scaled
	}
	c.mss = min(int64(min(call.options.MSS, s.MSS))-c.optionRoom(), maxPayload)
}

// optionRoom is what a full segment has for options.
func (c *conn) optionRoom() int64 { return dataSize + bit(c.timed)*tcp.TimeSize }

func (c *conn) grant() int64 { return grantSegments * c.mss }

// overhang is what a router must hold to take over from a server, which stops only at the end of a segment of its own.
func (c *conn) overhang() int64 { return 2 * c.mss }

// timeOption appends the timestamps of a segment in one host's name. The other would refuse any but its latest.
func (c *conn) timeOption(dst []byte, from, to *host) []byte {
	if !c.timed {
		return dst
	}
	return tcp.AppendTime(dst, from.time, to.time)
}

// believes reports whether a segment is the client's, which cannot have more than the server has sent or promised.
func (c *conn) believes(s *segment, most int64) bool {
	distance := c.client.position(s.Seq) - c.client.next
	ack := c.server.position(s.Ack)
	plausible := max(distance, -distance) < clientReach && c.acked-clientReach < ack && ack <= most
	return s.Has(tcp.ACK) && plausible && !c.server.refuses(s) && s.Sound()
}

// promised returns the end of all that a client may have been sent.
func (c *conn) promised() int64 {
	most := c.server.next
	for _, r := range c.runs.all() {
		if !r.open {
			most = max(most, r.end)
		}
	}
	return most
}

// hearClient takes a segment that is believed.
func (c *conn) hearClient(s *segment) {
	c.client.hear(s, &c.server)
	c.client.next = max(c.client.next, c.client.position(s.End())+bit(s.Has(tcp.FIN)))
	if ack := c.server.position(s.Ack); ack >= c.acked {
		c.acked = ack
		c.room = ack + int64(s.Window)<<c.scale
		c.runs.dropBefore(min(ack, c.server.next))
	}
}

// hearReset takes a reset from the client.
func (c *conn) hearReset(s *segment) {
	if behind := c.client.next - c.client.position(s.Seq); behind == 0 || behind == 1 {
		c.phase = reset
	}
}

// disowns reports whether a client's segment shows that no router downstream has the connection in hand: it lacks an ACK option for no reason.
func (c *conn) disowns(s *segment) bool {
	hasRoom := len(s.OptionBytes()) <= tcp.TimeSize
	return s.ack == nil && s.bare() && hasRoom && c.runs.holding(c.server.position(s.Ack)-1) != nil
}

func (c *conn) closed() bool {
	return c.phase == reset || c.client.ended && c.server.ended && c.acked == c.server.next
}

// timeout returns for how long the connection may be silent.
func (c *conn) timeout() time.Duration {
	switch {
	case c.phase < established:
		return handshakeTimeout
	case c.closed():
		return closedTimeout
	}
	return idleTimeout
}
