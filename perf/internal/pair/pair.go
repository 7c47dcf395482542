// Package pair runs two real ends on ports in memory, a simulated clock and a
// simulated network. The same input always gives the same result. A Pair belongs
// to one goroutine.
package pair

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/internal/probe"
)

// A Site is one end and what surrounds it. Its fields take effect at Pair.Start.
type Site struct {
	*dataplane.End // nil while stopped
	Settings       dataplane.Settings
	Key            [32]byte
	Address        netip.AddrPort
	Waits          bool // to be called
	Queues         int  // on each port
	RingFrames     int  // so many waiting on a LAN queue look like a full ring, though none is dropped; zero hides them
	HasStandby     bool
	Muted          bool // what it sends by the WAN port is lost; this takes effect at once
	Probe          probe.Hooks
	// Receive sees each frame that leaves the LAN port.
	Receive func(frame []byte)

	lan, wan []*queue
	due      time.Duration
}

// A Pair is two sites and the network between them.
type Pair struct {
	Sites [2]Site
	Now   time.Duration
	// Bridges makes both sites bridges, with a wire between them. It takes effect at Start.
	Bridges bool
	// Carry decides the fate of each frame that a site sends to the WAN, by calling
	// Deliver any number of times. By default each arrives at once.
	Carry func(from int, frame []byte)

	random      *rand.ChaCha8
	superviseAt time.Duration
	network
}

// Origin is the wall clock's reading at time zero.
var Origin = time.Unix(1e9, 0)

const never = time.Duration(1 << 62)

// New returns a pair whose ends have the given settings and have not been started.
func New(settings dataplane.Settings, seed uint64) *Pair {
	var key [32]byte
	for i := range 8 {
		key[i] = byte(seed >> (8 * i))
	}
	p := &Pair{random: rand.NewChaCha8(key)}
	p.Carry = func(from int, frame []byte) { p.Deliver(1-from, 0, frame) }
	for i := range p.Sites {
		address := netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(1 + i)}), settings.ListenAddress().Port())
		p.Sites[i] = Site{Settings: settings, Key: key, Address: address, Queues: 1, Receive: func([]byte) {}}
	}
	return p
}

// Start starts a site's end, in place of any that runs there.
func (p *Pair) Start(site int) (err error) {
	p.Stop(site)
	s := &p.Sites[site]
	config := dataplane.Config{
		Settings: s.Settings, Key: s.Key, Random: p.random, Probe: &s.Probe, Origin: Origin, Stepped: true,
		LAN: dataplane.Port{MaxFrame: packet.MaxFrame}, WAN: dataplane.Port{MaxFrame: packet.MaxFrame},
		Route: func(netip.Addr, int) (dataplane.Path, error) {
			return dataplane.Path{Local: s.Address.Addr(), MTU: 1500}, nil
		},
		SendHandshake: func(to netip.AddrPort, message []byte) {
			envelope := packet.Envelope{From: s.Address, To: to}
			frame := append(make([]byte, envelope.Size()), message...)
			envelope.Wrap(frame)
			p.Carry(site, frame)
		},
	}
	if !s.Waits {
		config.Peer = p.Sites[1-site].Address
	}
	s.lan = addQueues(&config.LAN, s.Queues, &p.pool, func(frame []byte) { s.Receive(frame) })
	for _, q := range s.lan {
		q.room = s.RingFrames
	}
	s.wan = addQueues(&config.WAN, s.Queues, &p.pool, func(frame []byte) {
		if !s.Muted {
			p.Carry(site, frame)
		}
	})
	if s.HasStandby {
		addQueues(&config.Standby, 1, &p.pool, func(frame []byte) { p.Carry(site, frame) })
	}
	if p.Bridges {
		s.End, err = dataplane.NewBridge(config)
	} else {
		s.End, err = dataplane.New(config)
	}
	s.due = p.Now
	return err
}

// Stop ends a site's end without a word, as a crash would.
func (p *Pair) Stop(site int) {
	if s := &p.Sites[site]; s.End != nil {
		s.Close()
		s.End = nil
	}
}

// Close frees both ends.
func (p *Pair) Close() {
	p.Stop(0)
	p.Stop(1)
}

// Up reports whether both ends are up.
func (p *Pair) Up() bool {
	for i := range p.Sites {
		if s := &p.Sites[i]; s.End == nil || s.Stats().State != dataplane.Up {
			return false
		}
	}
	return true
}

// Connect starts both ends, and runs until they are up and know the path.
func (p *Pair) Connect() error {
	if err := errors.Join(p.Start(0), p.Start(1)); err != nil {
		return err
	}
	for deadline := p.Now + time.Minute; !p.Up(); p.RunUntil(p.Now + dataplane.SuperviseEvery) {
		if p.Now > deadline {
			return errors.New("the two ends did not connect within a minute")
		}
	}
	p.RunUntil(p.Now + 5*p.Sites[0].Stats().RoundTrip)
	return nil
}

// Send puts a copy of frame on a site's LAN port. The end takes it at the next RunUntil.
func (p *Pair) Send(site int, frame []byte) {
	s := &p.Sites[site]
	if s.End == nil {
		return
	}
	q := s.lan[0]
	if len(s.lan) > 1 {
		p.frame.Parse(frame)
		q = s.lan[p.frame.Order()%uint64(len(s.lan))]
	}
	q.waiting, s.due = append(q.waiting, p.pool.copyOf(frame)), p.Now
}

// RunUntil does all that is due up to and including the given time.
func (p *Pair) RunUntil(end time.Duration) {
	for {
		next := min(p.superviseAt, p.nextArrival())
		for i := range p.Sites {
			if s := &p.Sites[i]; s.End != nil {
				next = min(next, s.due)
			}
		}
		if next > end {
			p.Now = max(p.Now, end)
			return
		}
		p.Now = max(p.Now, next)
		for p.nextArrival() <= p.Now {
			p.arrive(p.pop())
		}
		supervise := p.Now >= p.superviseAt
		if supervise {
			p.superviseAt = p.Now + dataplane.SuperviseEvery
		}
		p.step(&p.Sites[0], supervise)
		p.step(&p.Sites[1], supervise)
	}
}

func (p *Pair) step(s *Site, supervise bool) {
	if s.End == nil || !supervise && s.due > p.Now {
		return
	}
	if supervise {
		s.Supervise(p.Now)
	}
	for busy := true; busy; {
		busy, s.due = s.Step(p.Now)
	}
	s.due = max(s.due, p.Now+1)
}

// arrive sorts a frame as the XDP program and RSS would.
func (p *Pair) arrive(a arrival) {
	s := &p.Sites[a.to]
	p.frame.Parse(a.frame)
	from, to := p.frame.Endpoints(a.frame)
	switch datagram := p.frame.Datagram(a.frame); {
	case s.End != nil && p.Bridges:
		q := s.wan[p.frame.Order()%uint64(len(s.wan))]
		q.waiting, s.due = append(q.waiting, a.frame), p.Now
		return
	case s.End == nil || to.Addr() != s.Address.Addr():
	case len(datagram) > 0 && datagram[0] >= 0x80:
		q := s.wan[int(from.Port()+to.Port())%len(s.wan)]
		q.waiting, s.due = append(q.waiting, a.frame), p.Now
		return
	default:
		s.Handshake(p.Now, from, datagram)
		s.due = p.Now
	}
	p.pool.free(a.frame)
}
