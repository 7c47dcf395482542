// Package pair runs two real ends, or a hub and its branches, on ports in memory, a simulated clock and a
// simulated network. The same input always gives the same result. A Pair belongs
// to one goroutine.
package pair

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"time"

	"refrain/dataplane"
)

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

func keyOf(seed uint64) (key [32]byte) {
	binary.LittleEndian.PutUint64(key[:], seed)
	return key
}

// New returns a pair whose ends have the given settings and have not been started.
func New(settings dataplane.Settings, seed uint64) *Pair {
	key := keyOf(seed)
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
	config := s.config(&p.pool, p.random, func(frame []byte) { p.Carry(site, frame) })
	if !s.Waits {
		config.Peer = p.Sites[1-site].Address
	}
	s.bridges = p.Bridges
	if p.Bridges {
		s.End, err = dataplane.NewBridge(config)
	} else {
		s.End, err = dataplane.New(config)
	}
	s.due = p.Now
	return err
}

// Stop ends a site's end without a word, as a crash would.
func (p *Pair) Stop(site int) { p.Sites[site].stop() }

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
func (p *Pair) Send(site int, frame []byte) { p.Sites[site].send(&p.network, p.Now, frame) }

// Deliver has a copy of frame arrive at a site's WAN port after a delay.
func (p *Pair) Deliver(to int, delay time.Duration, frame []byte) { p.deliver(to, p.Now+delay, frame) }

// RunUntil does all that is due up to and including the given time.
func (p *Pair) RunUntil(end time.Duration) {
	for {
		next := min(p.superviseAt, p.nextArrival(), p.Sites[0].dueAt(), p.Sites[1].dueAt())
		if next > end {
			p.Now = max(p.Now, end)
			return
		}
		p.Now = max(p.Now, next)
		for p.nextArrival() <= p.Now {
			a := p.pop()
			p.Sites[a.to].arrive(&p.network, p.Now, a.frame)
		}
		supervise := p.Now >= p.superviseAt
		if supervise {
			p.superviseAt = p.Now + dataplane.SuperviseEvery
		}
		p.Sites[0].step(p.Now, supervise)
		p.Sites[1].step(p.Now, supervise)
	}
}
