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
	"refrain/internal/edge"
	"refrain/perf/internal/pair"
)

// A talk is a connection with bytes both ways. Its sockets are by site.
type talk struct {
	sockets  [2]socket
	unsaid   [2][]byte
	answerer int
	stalls   bool // its hosts stop reading now and then
	listener int  // the site, if either, that closes only after the other
	excused  bool // it may break
	mayHang  bool // since both nodes have lost it
}

// A custodyPath is two LANs with hosts that talk, and a tunnel that accelerates.
type custodyPath struct {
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
	lostAt   time.Duration
}

func (p *custodyPath) fail(format string, arguments ...any) {
	if p.fault == nil {
		p.fault = fmt.Errorf("at %v: %s", p.Now, fmt.Sprintf(format, arguments...))
	}
}

func (p *custodyPath) must(err error) {
	if err != nil {
		p.fail("%v", err)
	}
}

func newCustodyPath(seed uint64) *custodyPath {
	const ms = time.Millisecond
	random := rand.New(rand.NewPCG(seed, 18))
	p := &custodyPath{Pair: pair.New(dataplane.DefaultSettings(), seed), random: random, lostAt: -time.Hour}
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
		site.Receive = func(frame []byte) { p.toHost(i, frame) }
	}
	p.must(p.Connect())
	return p
}

func (p *custodyPath) toHost(site int, frame []byte) {
	if p.random.Float64() >= p.lanLoss {
		p.toHosts[site] = append(p.toHosts[site], bytes.Clone(frame))
	}
}

func (p *custodyPath) connect() {
	t := &talk{answerer: p.random.IntN(2), listener: p.random.IntN(3), stalls: p.random.IntN(2) == 0, excused: p.Now < p.lostAt+10*time.Second}
	port := uint16(len(p.talks))
	address := func(site int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(1 + site)}), 1000+port)
	}
	for i := range t.sockets {
		first := pick(p.random, p.random.Uint32(), 1<<32-5000)
		t.sockets[i] = socket{local: address(i), remote: address(1 - i), first: first, una: first, next: first, early: map[uint32][]byte{}, strict: true}
		t.sockets[i].emit = func(frame []byte) {
			switch {
			case p.bypassed:
				p.toHost(1-i, frame)
			case p.random.Float64() >= p.lanLoss:
				p.Send(i, frame)
			}
		}
		t.unsaid[i] = noise[p.random.IntN(3)*1000:][:pick(p.random, 0, 1, 3000, 70_000, 400_000)]
	}
	p.talks = append(p.talks, t)
}

func (p *custodyPath) land(site int, frame []byte) {
	var g edge.Segment
	if !g.Parse(frame) || !g.Sound() {
		p.fail("a host has got a frame that is no sound segment")
		return
	}
	t := p.talks[g.To.Port()-1000]
	s := &t.sockets[site]
	if site == t.answerer && !s.open && g.Flags == edge.SYN {
		s.open, s.expected = true, g.Seq+1
	}
	s.receive(&g, p.Now)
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
func (p *custodyPath) proceed(t *talk, site int) {
	s := &t.sockets[site]
	if site == t.answerer && !s.open {
		return
	}
	if p.random.IntN(10) == 0 {
		n := min(len(t.unsaid[site]), pick(p.random, 1, 2000, 1<<20))
		s.out, t.unsaid[site] = append(s.out, t.unsaid[site][:n]...), t.unsaid[site][n:]
		s.closing = n == 0 && (site != t.listener || s.ended)
	}
	if t.stalls && p.random.IntN(150) == 0 && s.open && !s.dead {
		s.full = !s.full && !s.ended
		s.send(s.next, edge.ACK, nil)
	}
	s.transmit(p.Now)
	if other := &t.sockets[1-site]; t.closed(site) && !other.ended {
		p.fail("a FIN was acknowledged early, when %d of %d bytes had come", len(other.in), len(s.out))
	}
}

func (p *custodyPath) run(d time.Duration) {
	const tick = 10 * time.Millisecond
	for end := p.Now + d; p.Now < end && p.fault == nil; p.RunUntil(p.Now + tick) {
		for range 4 { // round trips of the LAN
			for site, frames := range p.toHosts {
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
	}
}

// lose excuses the connections that there are. If a second loss comes before the resets of the first, they may hang.
func (p *custodyPath) lose(both bool) {
	for _, t := range p.talks {
		t.excused = true
		t.mayHang = t.mayHang || both || p.Now < p.lostAt+15*time.Second
	}
	p.lostAt = p.Now
}

func (p *custodyPath) disturb() {
	i := p.random.IntN(2)
	site := &p.Sites[i]
	switch p.random.IntN(14) {
	case 0, 1:
		p.darkTo = p.Now + pick(p.random, 300*time.Millisecond, 6*time.Second)
		p.run(p.darkTo - p.Now + 3*time.Second)
	case 2:
		site.Flush()
	case 3, 4:
		p.must(site.Settings.Assign(pick(p.random, "accelerate=off", "accelerate=on", "repair=off", "repair=auto", "wan-rate=unlimited", "wan-rate=20mbit")))
		site.Apply(site.Settings)
	case 5:
		p.lose(false)
		p.must(p.Start(i))
	case 6:
		p.stopGently(i)
	case 7:
		t := pick(p.random, p.talks...)
		if s := &t.sockets[i]; s.open && !s.dead {
			s.send(s.highest, edge.RST, nil)
			s.dead = true
			t.excused, t.mayHang = true, true // as without the nodes, since a reset may be lost
		}
	case 8:
		if p.random.IntN(4) == 0 {
			p.lose(false)
			p.darkTo = p.Now + 40*time.Second
			p.run(40 * time.Second)
			p.lose(false)
		}
	}
}

// stopGently checks that all which has been acknowledged to a host reaches one that reads.
func (p *custodyPath) stopGently(site int) {
	calm := p.Now > p.lostAt+15*time.Second && p.wanLoss == 0 && p.lanLoss == 0 && p.Up()
	began := p.Now
	var acked [][2]int
	for _, t := range p.talks {
		acked = append(acked, [2]int{t.sockets[0].acknowledged(), t.sockets[1].acknowledged()})
	}
	p.Sites[site].HandOver(func(d time.Duration) {
		for _, t := range p.talks {
			t.sockets[0].full, t.sockets[1].full = false, false
		}
		p.run(d)
	})
	for n, t := range p.talks {
		if got := len(t.sockets[site].in); calm && !t.excused && got < acked[n][1-site] {
			p.fail("a stop has left %d bytes of connection %d undelivered, after %v", acked[n][1-site]-got, n, p.Now-began)
		}
	}
	p.lose(false)
	p.must(p.Start(site))
}

func (p *custodyPath) audit(o *outcome) {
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

func simulateCustody(seed uint64) (o outcome, _ error) {
	p := newCustodyPath(seed)
	defer p.Close()
	for range 8 {
		for range 1 + p.random.IntN(2) {
			p.connect()
		}
		p.run(time.Duration(p.random.Int64N(int64(time.Second + 4*p.delay))))
		p.disturb()
	}
	if p.random.IntN(10) == 0 {
		p.lose(true)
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
	p.run(2*time.Second + 2*p.delay)
	p.audit(&o)
	mayHang := slices.ContainsFunc(p.talks, func(t *talk) bool { return t.mayHang })
	for i := range p.Sites {
		stats := p.Sites[i].Stats().Acceleration
		if stats == nil {
			continue
		}
		if !mayHang && (stats.Connections != 0 || stats.HeldBytes != 0) {
			p.fail("site %d is left with %+v", i, stats)
		}
		o.add(outcome{promised: int(stats.Accelerated), restarts: int(stats.Broken), resent: int(stats.Repeated), unhelped: int(stats.NoRoom)})
	}
	return o, p.fault
}

func TestCustodyGivesOnlyTheRightBytes(t *testing.T) {
	total := runSeeds(t, simulateCustody)
	if !t.Failed() && *seeds >= 100 && (total.promised < total.frames/4 || total.delivered < total.frames/2 || min(total.restarts, total.resent, total.unhelped) == 0) {
		t.Error("the simulations did too little to prove anything")
	}
}
