package sim

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/tcp"
	"refrain/perf/internal/pair"
)

// A talk is a connection with bytes both ways. Its sockets are by site.
type talk struct {
	sockets    [2]socket
	unsaid     [2][]byte
	taken      [2]int        // the bytes of each that have been acknowledged, though it may not have heard yet
	stalls     bool          // its hosts stop reading now and then
	listener   int           // the site, if either, that closes only after the other
	alone      bool          // a node has restarted since it began
	quietUntil time.Duration // when its hosts next write or close
	excused    bool          // it may break
	mayHang    bool          // since both nodes have lost it, or its reset may be lost
}

// An acceleratedPath is two LANs with hosts that talk, and a tunnel that accelerates.
type acceleratedPath struct {
	*pair.Pair
	random   *rand.Rand
	talks    []*talk
	toHosts  [2][][]byte
	fault    error
	delay    time.Duration
	lanLoss  float64
	wanLoss  float64
	darkTo   time.Duration
	bypassed bool // a cable has replaced both nodes

	survivor  int    // of the last crash
	epochThen uint64 // its own; until the next, it knows nothing of that
}

func (p *acceleratedPath) fail(format string, arguments ...any) {
	if p.fault == nil {
		p.fault = fmt.Errorf("at %v: %s", p.Now, fmt.Sprintf(format, arguments...))
	}
}

func (p *acceleratedPath) must(err error) {
	if err != nil {
		p.fail("%v", err)
	}
}

func newAcceleratedPath(seed uint64) *acceleratedPath {
	const ms = time.Millisecond
	random := rand.New(rand.NewPCG(seed, 18))
	p := &acceleratedPath{Pair: pair.New(dataplane.DefaultSettings(), seed), random: random}
	p.delay = pick(random, 0, 5*ms, 40*ms, 300*ms)
	p.lanLoss, p.wanLoss = pick(random, 0, 0, 0.02), pick(random, 0, 0.01, 0.05)
	jitter := pick(random, 0, 0, 3*ms)
	p.Carry = func(from int, frame []byte) {
		if p.Now >= p.darkTo && random.Float64() >= p.wanLoss {
			p.Deliver(1-from, p.delay+time.Duration(random.Int64N(int64(jitter)+1)), frame)
		}
	}
	for i := range p.Sites {
		site := &p.Sites[i]
		site.Settings.Workers, site.Queues = pick(random, 1, 1, 2, 3), pick(random, 1, 2)
		site.Probe.Connections = pick(random, 3, 64, 64)
		p.must(site.Settings.Assign(
			"store-size=1MiB", "accelerate=on", "accelerate-memory="+pick(random, "1MiB", "8MiB"),
			"wan-rate="+pick(random, "5mbit", "100mbit"), "repair="+pick(random, "auto", "auto", "off")))
		site.Receive = func(frame []byte) {
			if !p.bypassed {
				p.toHost(i, frame)
			}
		}
	}
	p.must(p.Connect())
	return p
}

func (p *acceleratedPath) toHost(site int, frame []byte) {
	if g := new(tcp.Segment); g.Parse(frame) && g.Flags&(tcp.ACK|tcp.RST) == tcp.ACK {
		t := p.talks[g.To.Port()-1000]
		t.taken[site] = max(t.taken[site], t.sockets[site].acknowledged(g.Ack))
	}
	if p.random.Float64() >= p.lanLoss {
		p.toHosts[site] = append(p.toHosts[site], bytes.Clone(frame))
	}
}

func (p *acceleratedPath) connect() {
	t := &talk{listener: p.random.IntN(3), stalls: p.random.IntN(2) == 0}
	answerer := p.random.IntN(2)
	port := uint16(len(p.talks))
	address := func(site int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(1 + site)}), 1000+port)
	}
	for i := range t.sockets {
		t.sockets[i] = newSocket(anyHost(p.random), p.random, address(i), address(1-i), func(frame []byte) {
			switch {
			case p.bypassed:
				p.toHost(1-i, frame)
			case p.random.Float64() >= p.lanLoss:
				p.Send(i, frame)
			}
		})
		t.sockets[i].strict, t.sockets[i].listens = true, i == answerer
		t.unsaid[i] = noise[p.random.IntN(3)*1000:][:pick(p.random, 0, 1, 3000, 70_000, 400_000)]
	}
	p.talks = append(p.talks, t)
}

func (p *acceleratedPath) land(site int, frame []byte) {
	var g tcp.Segment
	if !g.Parse(frame) || !g.Sound() {
		p.fail("a host has got a frame that is no sound segment")
		return
	}
	p.talks[g.To.Port()-1000].sockets[site].receive(&g, p.Now)
}

func (t *talk) closed(site int) bool {
	s := &t.sockets[site]
	return s.closing && s.una == s.first+2+uint32(len(s.out))
}

func (t *talk) finished(site int) bool {
	s := &t.sockets[site]
	return s.dead || s.ended && t.closed(site) || !s.open && t.excused // a call would time out
}

// proceed has a host write, close, and now and then stop reading.
func (p *acceleratedPath) proceed(t *talk, site int) {
	s := &t.sockets[site]
	if p.random.IntN(10) == 0 && p.Now >= t.quietUntil {
		n := min(len(t.unsaid[site]), pick(p.random, 1, 2000, 1<<20))
		s.out, t.unsaid[site] = append(s.out, t.unsaid[site][:n]...), t.unsaid[site][n:]
		s.closing = n == 0 && (site != t.listener || s.ended)
	}
	if t.stalls && p.random.IntN(150) == 0 && s.una != s.first && !s.dead && (s.full || !s.ended) {
		s.full = !s.full
		s.acknowledge()
	}
	s.transmit(p.Now)
	if other := &t.sockets[1-site]; t.closed(site) && !other.ended {
		p.fail("a FIN was acknowledged early, when %d of %d bytes had come", len(other.in), len(s.out))
	}
}

func (p *acceleratedPath) run(d time.Duration) {
	const tick = 10 * time.Millisecond
	for end := p.Now + d; p.Now < end && p.fault == nil; p.RunUntil(p.Now + tick) {
		for range 4 { // round trips of the LAN
			for site := range p.toHosts {
				frames := p.toHosts[site]
				p.toHosts[site] = nil
				for _, frame := range frames {
					p.land(site, frame)
				}
			}
			p.RunUntil(p.Now)
		}
		for _, t := range p.talks {
			p.proceed(t, 0)
			p.proceed(t, 1)
		}
		p.excuseUnawareHandBacks()
	}
}

// handedBack reports whether a node has left a connection, as it does to make room.
func (p *acceleratedPath) handedBack(t *talk, site int) bool {
	s := &t.sockets[site]
	return p.Sites[site].Accelerated(s.local, s.remote) == "handed-back"
}

// excuseUnawareHandBacks is for broken connections that a node leaves before it can know of the other's crash.
func (p *acceleratedPath) excuseUnawareHandBacks() {
	if p.epochThen == 0 || p.Sites[p.survivor].Stats().Epochs != p.epochThen {
		p.epochThen = 0
		return
	}
	for _, t := range p.talks {
		t.mayHang = t.mayHang || t.excused && p.handedBack(t, p.survivor)
	}
}

// owed reports whether a host has been told of bytes that the other has yet to get.
func (t *talk) owed() bool {
	return t.taken[0] > len(t.sockets[1].in) || t.taken[1] > len(t.sockets[0].in)
}

// excuse is for a node that is about to lose what it holds. A connection that was broken before may now lack a node to reset it.
func (p *acceleratedPath) excuse(site int) {
	stats := p.Sites[site].Stats().Acceleration
	for _, t := range p.talks {
		loses := stats != nil && stats.HeldBytes > 0 && t.owed()
		t.mayHang = t.mayHang || t.excused || loses && (t.alone || p.handedBack(t, 1-site))
		t.excused = t.excused || loses
	}
	p.survivor, p.epochThen = 1-site, p.Sites[1-site].Stats().Epochs
}

func (p *acceleratedPath) restart(site int) {
	for _, t := range p.talks {
		t.alone = true
	}
	p.must(p.Start(site))
}

func (p *acceleratedPath) disturb() {
	i, t := p.random.IntN(2), pick(p.random, p.talks...)
	site, s := &p.Sites[i], &t.sockets[i]
	live := s.open && s.una != s.first && t.sockets[1-i].open && !s.dead
	switch p.random.IntN(16) {
	case 0, 1:
		p.darkTo = p.Now + pick(p.random, 300*time.Millisecond, 6*time.Second)
		p.run(p.darkTo - p.Now + 3*time.Second)
	case 2:
		site.Flush()
	case 3, 4:
		p.must(site.Settings.Assign(pick(p.random, "accelerate=off", "accelerate=on", "repair=off", "repair=auto", "wan-rate=unlimited", "wan-rate=20mbit")))
		site.Apply(site.Settings)
	case 5:
		p.excuse(i)
		p.restart(i)
	case 6:
		p.stopGently(i)
	case 7:
		if live {
			s.send(s.highest, tcp.RST, nil)
			s.dead = true
			t.excused, t.mayHang = true, true // as without the nodes, since a reset may be lost
		}
	case 8:
		if p.random.IntN(4) == 0 {
			p.darkTo = p.Now + 40*time.Second
			p.run(40 * time.Second)
		}
	case 9:
		s.sleep(pick(p.random, time.Second, time.Second, 5*time.Second, 5*time.Second, 20*time.Second, 100*time.Second))
	case 10:
		t.quietUntil = p.Now + 6*time.Second
	case 11:
		if live {
			s.post(s.frame(p.random.Uint32(), tcp.SYN, s.clock(), nil))
		}
	case 12:
		if live && s.timed { // a FIN of an earlier connection
			s.post(s.frame(s.highest, tcp.FIN|tcp.ACK, s.clock()-1e6, nil))
		}
	}
}

// stopGently checks that a planned stop resets nothing, if the hosts read and the paths are clean.
func (p *acceleratedPath) stopGently(site int) {
	calm := p.wanLoss == 0 && p.lanLoss == 0 && p.Up()
	for _, t := range p.talks {
		calm = calm && !t.alone && !t.excused
		for i := range t.sockets {
			calm = calm && !t.sockets[i].asleep() && t.sockets[i].loss == 0
		}
	}
	before := p.Sites[site].Stats().Acceleration
	p.Sites[site].HandOver(func(d time.Duration) {
		for _, t := range p.talks {
			t.sockets[0].full, t.sockets[1].full = false, false
		}
		p.run(d)
	})
	if after := p.Sites[site].Stats().Acceleration; after != nil && after.Broken > before.Broken {
		if calm {
			p.fail("a stop has reset connections: %+v", after)
		}
		for _, t := range p.talks { // the resets may be lost, and the node is not there to send them again
			t.excused, t.mayHang = true, true
		}
	}
	p.excuse(site)
	p.restart(site)
}

func (p *acceleratedPath) audit(o *outcome) {
	for n, t := range p.talks {
		for site := range t.sockets {
			s, other := &t.sockets[site], &t.sockets[1-site]
			o.frames++
			switch {
			case !bytes.HasPrefix(other.out, s.in):
				p.fail("connection %d has carried wrong bytes", n)
			case s.ended && (len(s.in) != len(other.out) || !other.closing):
				p.fail("connection %d looks complete with %d of %d bytes", n, len(s.in), len(other.out))
			case !t.excused && (!s.ended || !t.closed(site)):
				p.fail("connection %d has broken or stalled at site %d, with %d of %d bytes; reset: %v", n, site, len(s.in), len(other.out), s.dead)
			case !t.mayHang && !t.finished(site):
				p.fail("connection %d hangs at site %d, with %d of %d bytes", n, site, len(s.in), len(other.out))
			case s.ended:
				o.delivered++
			}
		}
	}
}

// carries reports whether a node still has a connection.
func (p *acceleratedPath) carries() bool {
	return slices.ContainsFunc(p.Sites[:], func(s pair.Site) bool {
		stats := s.Stats().Acceleration
		return stats != nil && stats.Connections > 0
	})
}

func simulateAcceleration(seed uint64) (o outcome, _ error) {
	p := newAcceleratedPath(seed)
	defer p.Close()
	for range 8 {
		for range 1 + p.random.IntN(2) {
			p.connect()
		}
		p.run(time.Duration(p.random.Int64N(int64(time.Second + 4*p.delay))))
		p.disturb()
	}
	if p.random.IntN(10) == 0 {
		for _, t := range p.talks {
			t.excused = t.excused || t.owed()
			t.mayHang = t.excused
		}
		p.bypassed = true
	}
	p.lanLoss, p.wanLoss = 0, 0
	p.run(3*time.Second + 10*p.delay) // for the tunnel to return, and the calls to get through
	waits := func(t *talk) bool {
		return !t.mayHang && (!t.finished(0) || !t.finished(1))
	}
	for end := p.Now + 5*time.Minute; p.Now < end && p.fault == nil && slices.ContainsFunc(p.talks, waits); {
		p.run(time.Second)
	}
	mayHang := p.bypassed || slices.ContainsFunc(p.talks, func(t *talk) bool { return t.mayHang })
	for end := p.Now + time.Minute; p.Now < end && p.fault == nil && !mayHang && p.carries(); {
		p.run(time.Second)
	}
	p.audit(&o)
	for i := range p.Sites {
		stats := p.Sites[i].Stats().Acceleration
		if stats == nil {
			continue
		}
		if !mayHang && (stats.Connections != 0 || stats.HeldBytes != 0) {
			p.fail("site %d is left with %+v", i, stats)
		}
		o.add(outcome{promised: int(stats.Accelerated), restarts: int(stats.Broken), resent: int(stats.Repeated), unhelped: int(stats.NoRoom), handedBack: int(stats.HandedBack)})
	}
	return o, p.fault
}

func TestAccelerationGivesOnlyTheRightBytes(t *testing.T) {
	total := runSeeds(t, simulateAcceleration)
	if !t.Failed() && *seeds >= 100 && (total.promised < total.frames/4 || total.delivered < total.frames/2 || min(total.restarts, total.resent, total.unhelped, total.handedBack) == 0) {
		t.Error("the simulations did too little to prove anything")
	}
}
