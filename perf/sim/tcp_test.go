package sim

import (
	"encoding/binary"
	"net/netip"
	"time"

	"refrain/internal/edge"
	"refrain/internal/packet"
)

const (
	hostMSS     = 1000
	hostWindow  = 60_000
	hostTimeout = 300 * time.Millisecond
	probe       = edge.PSH // on an empty segment, it asks for an ACK
)

// A socket is the plainest TCP of RFC 793: no options but the MSS, and so no timestamps to catch a stray segment.
// It keeps every segment that lies in its window, so that bytes from the wrong sender would show.
type socket struct {
	local, remote netip.AddrPort
	emit          func(frame []byte)

	first, una, next uint32 // first is the SYN's
	out              []byte // all that was written
	window           int
	closing          bool
	sentAt           time.Duration
	highest          uint32 // that has been sent
	strict           bool   // like Linux, it ignores an ACK of more than that, and probes a closed window
	probedAt         time.Duration

	open, dead, ended bool
	full              bool // it takes no bytes for now
	expected          uint32
	in                []byte
	early             map[uint32][]byte
}

func (s *socket) send(seq uint32, flags uint8, payload []byte) {
	be := binary.BigEndian
	var options []byte
	if flags&edge.SYN != 0 {
		options = be.AppendUint16([]byte{2, 4}, hostMSS)
	}
	frame := []byte{2, 0, 0, 0, 0, s.remote.Addr().As4()[3], 2, 0, 0, 0, 0, s.local.Addr().As4()[3], 8, 0, 0x45, 0}
	frame = be.AppendUint16(frame, uint16(packet.IPv4Size+packet.TCPSize+len(options)+len(payload)))
	frame = append(frame, 0, 0, 0, 0, 64, packet.TCP, 0, 0)
	frame = append(append(frame, s.local.Addr().AsSlice()...), s.remote.Addr().AsSlice()...)
	frame = be.AppendUint16(be.AppendUint16(frame, s.local.Port()), s.remote.Port())
	frame = be.AppendUint32(be.AppendUint32(frame, seq), s.expected)
	window := uint16(hostWindow)
	if s.full {
		window = 0
	}
	frame = be.AppendUint16(append(frame, byte(packet.TCPSize+len(options))<<2, flags), window)
	frame = append(append(append(frame, 0, 0, 0, 0), options...), payload...)
	var layout packet.Layout
	layout.Parse(frame)
	layout.SetChecksums(frame)
	end := seq + uint32(len(payload)) + uint32(flags&edge.FIN)
	if flags&edge.SYN != 0 {
		s.highest = seq + 1
	} else if edge.Before(s.highest, end) && flags&edge.RST == 0 {
		s.highest = end
	}
	s.emit(frame)
}

// acknowledged returns how many of the bytes written are.
func (s *socket) acknowledged() int { return min(max(int(s.una-s.first)-1, 0), len(s.out)) }

func (s *socket) receive(g *edge.Segment, now time.Duration) {
	inWindow := g.Seq-s.expected < hostWindow
	switch {
	case s.dead:
		if g.Flags&(edge.RST|edge.ACK) == edge.ACK {
			s.send(g.Ack, edge.RST, nil)
		}
	case g.Flags&edge.RST != 0:
		s.dead = s.open && inWindow
	case !s.open && g.Flags == edge.SYN|edge.ACK && g.Ack == s.first+1:
		s.open, s.expected = true, g.Seq+1
		s.una, s.window = g.Ack, int(g.Window)
		s.send(s.next, edge.ACK, nil)
	case !s.open:
	case g.Flags == edge.SYN && g.Seq+1 == s.expected: // its answer is sent again in time
	case s.strict && edge.Before(s.highest, g.Ack):
	case g.Flags&edge.SYN != 0 || edge.Before(s.first+2+uint32(len(s.out)), g.Ack):
		if len(g.Payload) > 0 || g.Flags&edge.SYN != 0 {
			s.send(s.next, edge.ACK, nil)
		}
	default:
		s.accept(g, inWindow, now)
	}
}

func (s *socket) accept(g *edge.Segment, inWindow bool, now time.Duration) {
	if edge.Before(s.una, g.Ack) && (inWindow || s.expected-g.Seq < hostWindow) {
		s.una, s.sentAt = g.Ack, now
		if edge.Before(s.next, s.una) {
			s.next = s.una
		}
	}
	s.window = int(g.Window)
	if len(g.Payload) > 0 && !s.full && (inWindow || g.End()-s.expected < hostWindow) {
		s.early[g.Seq] = append([]byte{}, g.Payload...)
	}
	for moved := true; moved; {
		moved = false
		for seq, data := range s.early {
			if old := int(int32(s.expected - seq)); old >= 0 {
				fresh := data[min(old, len(data)):]
				s.in = append(s.in, fresh...)
				s.expected += uint32(len(fresh))
				moved = true
				delete(s.early, seq)
			}
		}
	}
	if g.Flags&edge.FIN != 0 && g.End() == s.expected && !s.ended {
		s.ended = true
		s.expected++
	}
	if len(g.Payload) > 0 || g.Flags&(edge.FIN|probe) != 0 || s.strict && g.Seq == s.expected-1 && !s.ended {
		s.send(s.next, edge.ACK, nil)
	}
}

// transmit sends what the window allows, and goes back to the start after a timeout.
func (s *socket) transmit(now time.Duration) {
	if s.dead {
		return
	}
	if s.una == s.next || now-s.sentAt > hostTimeout {
		s.next, s.sentAt = s.una, now
	}
	if s.next == s.first {
		s.send(s.first, map[bool]uint8{false: edge.SYN, true: edge.SYN | edge.ACK}[s.open], nil)
		s.next++
	}
	for s.una != s.first {
		offset := int(s.next - s.first - 1)
		n := min(hostMSS, len(s.out)-offset, s.window-int(s.next-s.una))
		if offset == len(s.out) && s.closing {
			s.send(s.next, edge.FIN|edge.ACK, nil)
			s.next++
		}
		if s.strict && s.window == 0 && offset < len(s.out) && now-s.probedAt > hostTimeout {
			s.probedAt = now
			s.send(s.una-1, probe|edge.ACK, nil)
		}
		if n <= 0 {
			return
		}
		s.send(s.next, edge.ACK, s.out[offset:][:n])
		s.next += uint32(n)
	}
}
