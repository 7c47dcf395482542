package sim

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

const (
	hostMSS     = 1000
	hostWindow  = 60_000
	hostTimeout = 300 * time.Millisecond
)

// A socket is a plain TCP that shares no logic with the product's, and goes back to the first unacknowledged byte after a timeout.
// It keeps every segment that lies in its window, so that bytes from the wrong sender would show.
type socket struct {
	host
	local, remote netip.AddrPort
	emit          func(frame []byte)
	listens       bool
	strict        bool // like Linux, it ignores an ACK of more than it has sent

	first, una, next uint32 // first is the SYN's
	highest          uint32 // that has been sent
	out              []byte // all that was written
	window           int
	closing          bool
	sentAt           time.Duration
	timeouts         int // in a row

	open, dead, ended bool
	full              bool // it takes no bytes for now
	expected          uint32
	in                []byte
	unread            int
	readAt            time.Duration
	early             map[uint32][]byte

	theirScale uint8
	recent     uint32 // timestamp
}

func newSocket(h host, random *rand.Rand, local, remote netip.AddrPort, emit func([]byte)) socket {
	// No host starts two connections between the same ports with one number, which would make a stale reset valid.
	first := random.Uint32()
	first = pick(random, first, 1<<32-5000-first%4000)
	return socket{host: h, local: local, remote: remote, emit: emit, first: first, una: first, next: first, highest: first, early: map[uint32][]byte{}}
}

func (s *socket) room() int {
	if s.full {
		return 0
	}
	return max(hostWindow-s.unread, 0)
}

func (s *socket) options(flags uint8, clock uint32) (options []byte) {
	be := binary.BigEndian
	if flags&tcp.SYN != 0 {
		options = append(be.AppendUint16([]byte{2, 4}, hostMSS), 1, 3, 3, s.scale)
	}
	if flags&tcp.SYN != 0 && s.sack {
		options = append(options, 1, 1, 4, 2)
	}
	if s.timed {
		options = be.AppendUint32(be.AppendUint32(append(options, 1, 1, 8, 10), clock), s.recent)
	}
	if flags == tcp.ACK && s.sack && len(s.early) > 0 {
		starts := slices.SortedFunc(maps.Keys(s.early), func(a, b uint32) int { return int(int32(a - b)) })
		start, end := starts[0], starts[0]
		for _, seq := range starts { // only the last block, which is mostly the newest
			if int32(seq-end) > 0 {
				start = seq
			}
			end = tcp.Later(end, seq+uint32(len(s.early[seq])))
		}
		options = be.AppendUint32(be.AppendUint32(append(options, 1, 1, 5, 10), start), end)
	}
	return options
}

func (s *socket) frame(seq uint32, flags uint8, clock uint32, payload []byte) []byte {
	be, options := binary.BigEndian, s.options(flags, clock)
	frame := append(make([]byte, 0, 100+len(payload)), 2, 0, 0, 0, 0, s.remote.Addr().As4()[3], 2, 0, 0, 0, 0, s.local.Addr().As4()[3], 8, 0, 0x45, 0)
	frame = be.AppendUint16(frame, uint16(packet.IPv4Size+packet.TCPSize+len(options)+len(payload)))
	frame = append(frame, 0, 0, 0, 0, 64, packet.TCP, 0, 0)
	frame = append(append(frame, s.local.Addr().AsSlice()...), s.remote.Addr().AsSlice()...)
	frame = be.AppendUint16(be.AppendUint16(frame, s.local.Port()), s.remote.Port())
	frame = be.AppendUint32(be.AppendUint32(frame, seq), s.expected)
	window := s.room()
	if flags&tcp.SYN == 0 {
		window >>= s.scale
	}
	frame = be.AppendUint16(append(frame, byte(packet.TCPSize+len(options))<<2, flags), uint16(window))
	frame = append(append(append(frame, 0, 0, 0, 0), options...), payload...)
	var layout packet.Layout
	layout.Parse(frame)
	layout.SetChecksums(frame)
	return frame
}

func (s *socket) send(seq uint32, flags uint8, payload []byte) {
	end := seq + uint32(len(payload))
	if flags&(tcp.SYN|tcp.FIN) != 0 {
		end++
	}
	if flags&tcp.RST == 0 {
		s.highest = tcp.Later(s.highest, end)
	}
	s.post(s.frame(seq, flags, s.clock(), payload))
}

func (s *socket) acknowledge() { s.send(s.highest, tcp.ACK, nil) }

// acknowledged returns how many of the bytes written an acknowledgement covers.
func (s *socket) acknowledged(ack uint32) int {
	return min(max(tcp.Distance(s.first, ack)-1, 0), len(s.out))
}

// agree takes the other side's SYN.
func (s *socket) agree(g *tcp.Segment) {
	o := g.ReadOptions()
	s.open, s.expected = true, g.Seq+1
	s.sack, s.timed = s.sack && o.SACK, s.timed && o.Timed
	s.theirScale, s.recent = o.Scale, o.Time
	s.window = int(g.Window)
}

func (s *socket) take(g *tcp.Segment) {
	s.trace("takes", g.Frame)
	o := g.ReadOptions()
	switch {
	case s.dead:
		if g.Flags&(tcp.RST|tcp.ACK) == tcp.ACK {
			s.send(g.Ack, tcp.RST, nil)
		}
	case g.Has(tcp.RST):
		s.dead = s.open && g.Seq-s.expected < hostWindow
	case !s.open && s.listens && g.Flags == tcp.SYN:
		s.agree(g)
	case !s.open && !s.listens && g.Flags == tcp.SYN|tcp.ACK && g.Ack == s.first+1:
		s.agree(g)
		s.una, s.next = g.Ack, g.Ack
		s.acknowledge()
	case !s.open:
	case g.Flags == tcp.SYN && g.Seq+1 == s.expected: // its answer is sent again in time
	case s.strict && tcp.Before(s.highest, g.Ack):
	case g.Has(tcp.SYN) || tcp.Before(s.first+2+uint32(len(s.out)), g.Ack) || s.timed && o.Timed && tcp.Before(o.Time, s.recent):
		if len(g.Payload) > 0 || g.Has(tcp.SYN) {
			s.acknowledge()
		}
	default:
		if o.Timed && s.expected-g.Seq < hostWindow {
			s.recent = o.Time
		}
		s.accept(g)
	}
}

func (s *socket) accept(g *tcp.Segment) {
	inWindow, old := g.Seq-s.expected < hostWindow, tcp.Before(g.Seq, s.expected)
	if (inWindow || s.expected-g.Seq < hostWindow) && !tcp.Before(g.Ack, s.una) {
		if g.Ack != s.una || s.window == 0 && g.Window > 0 {
			s.sentAt, s.timeouts = s.now, 0
		}
		s.una, s.next = g.Ack, tcp.Later(s.next, g.Ack)
		s.window = int(g.Window) << s.theirScale
	}
	if len(g.Payload) > len(s.early[g.Seq]) && s.room() > 0 && (inWindow || g.End()-s.expected < hostWindow) {
		s.early[g.Seq] = append([]byte{}, g.Payload...)
	}
	for moved := true; moved; {
		moved = false
		for seq, data := range s.early {
			if known := int(int32(s.expected - seq)); known >= 0 {
				fresh := data[min(known, len(data)):]
				s.in = append(s.in, fresh...)
				s.expected += uint32(len(fresh))
				s.unread += len(fresh) * min(s.pace, 1)
				moved = true
				delete(s.early, seq)
			}
		}
	}
	if g.Has(tcp.FIN) && g.End() == s.expected && !s.ended {
		s.ended = true
		s.expected++
	}
	if !g.Bare() || old && (!s.ended || g.Seq != s.expected-1) {
		s.acknowledge()
	}
}

// read has a slow reader take some bytes, and say so when that opens its window.
func (s *socket) read() {
	const every = 100 * time.Millisecond
	if s.unread > 0 && s.now-s.readAt >= every {
		s.unread, s.readAt = max(s.unread-s.pace/int(time.Second/every), 0), s.now
		s.acknowledge()
	}
}

// write sends what the window allows.
func (s *socket) write() {
	unsent := func() int { return len(s.out) - int(s.next-s.first-1) }
	switch {
	case s.una == s.highest && (s.window > 0 || unsent() <= 0):
		s.sentAt = s.now
	case s.now-s.sentAt > (hostTimeout+2*s.distance)<<min(s.timeouts/2, 4):
		s.next, s.sentAt = s.una, s.now
		s.timeouts++
		if s.window == 0 && s.una != s.first && unsent() > 0 {
			s.send(s.una-1, tcp.ACK, nil)
		}
	}
	if s.next == s.first {
		s.send(s.first, map[bool]uint8{false: tcp.SYN, true: tcp.SYN | tcp.ACK}[s.open], nil)
		s.next++
	}
	for s.una != s.first {
		n := min(hostMSS, unsent(), min(s.window, hostWindow)-int(s.next-s.una))
		if unsent() == 0 && s.closing {
			s.send(s.next, tcp.FIN|tcp.ACK, nil)
			s.next++
		}
		if n <= 0 {
			return
		}
		s.send(s.next, tcp.ACK, s.out[len(s.out)-unsent():][:n])
		s.next += uint32(n)
	}
}
