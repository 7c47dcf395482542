package pair

import (
	"io"
	"net/netip"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/internal/probe"
)

// A Site is one end and what surrounds it. Its fields take effect when it is started.
type Site struct {
	*dataplane.End // nil while stopped
	Settings       dataplane.Settings
	Key            [32]byte
	Address        netip.AddrPort
	Waits          bool // to be called
	Queues         int  // on each port
	RingFrames     int  // so many waiting on a LAN queue look like a full ring, though none is dropped; zero hides them
	MaxFrame       int  // on the LAN; the longest there is by default
	HasStandby     bool
	Muted          bool // what it sends by the WAN port is lost; this takes effect at once
	Probe          probe.Hooks
	// Receive sees each frame that leaves the LAN port.
	Receive func(frame []byte)

	lan, wan []*queue
	bridges  bool
	due      time.Duration
}

// config gives the site new queues. All that it sends to the WAN goes to carry.
func (s *Site) config(buffers *pool, random io.Reader, carry func(frame []byte)) dataplane.Config {
	config := dataplane.Config{
		Settings: s.Settings, Key: s.Key, Random: random, Probe: &s.Probe, Origin: Origin, Stepped: true,
		LAN: dataplane.Port{MaxFrame: packet.MaxFrame}, WAN: dataplane.Port{MaxFrame: packet.MaxFrame},
		Route: func(netip.Addr, int) (dataplane.Path, error) {
			return dataplane.Path{Local: s.Address.Addr(), MTU: 1500}, nil
		},
		SendHandshake: func(to netip.AddrPort, message []byte) { carry(Wrap(s.Address, to, message)) },
	}
	if s.MaxFrame > 0 {
		config.LAN.MaxFrame = s.MaxFrame
	}
	s.lan = addQueues(&config.LAN, s.Queues, buffers, func(frame []byte) { s.Receive(frame) })
	for _, q := range s.lan {
		q.room = s.RingFrames
	}
	s.wan = addQueues(&config.WAN, s.Queues, buffers, func(frame []byte) {
		if !s.Muted {
			carry(frame)
		}
	})
	if s.HasStandby {
		addQueues(&config.Standby, 1, buffers, carry)
	}
	return config
}

// Wrap returns the frame of a UDP datagram.
func Wrap(from, to netip.AddrPort, datagram []byte) []byte {
	envelope := packet.Envelope{From: from, To: to}
	frame := append(make([]byte, envelope.Size()), datagram...)
	envelope.Wrap(frame)
	return frame
}

func (s *Site) stop() {
	if s.End != nil {
		s.Close()
		s.End = nil
	}
}

func (s *Site) dueAt() time.Duration {
	if s.End == nil {
		return never
	}
	return s.due
}

func (s *Site) send(n *network, now time.Duration, frame []byte) {
	if s.End == nil {
		return
	}
	q := s.lan[0]
	if len(s.lan) > 1 {
		n.frame.Parse(frame)
		q = s.lan[n.frame.Order()%uint64(len(s.lan))]
	}
	q.waiting, s.due = append(q.waiting, n.pool.copyOf(frame)), now
}

func (s *Site) step(now time.Duration, supervise bool) {
	if s.End == nil || !supervise && s.due > now {
		return
	}
	if supervise {
		s.Supervise(now)
	}
	for busy := true; busy; {
		busy, s.due = s.Step(now)
	}
	s.due = max(s.due, now+1)
}

// arrive sorts a frame as the XDP program and RSS would.
func (s *Site) arrive(n *network, now time.Duration, frame []byte) {
	n.frame.Parse(frame)
	from, to := n.frame.Endpoints(frame)
	switch datagram := n.frame.Datagram(frame); {
	case s.End != nil && s.bridges:
		q := s.wan[n.frame.Order()%uint64(len(s.wan))]
		q.waiting, s.due = append(q.waiting, frame), now
		return
	case s.End == nil || to.Addr() != s.Address.Addr():
	case len(datagram) > 0 && datagram[0] >= 0x80:
		q := s.wan[int(from.Port()+to.Port())%len(s.wan)]
		q.waiting, s.due = append(q.waiting, frame), now
		return
	default:
		s.Handshake(now, from, datagram)
		s.due = now
	}
	n.pool.free(frame)
}
