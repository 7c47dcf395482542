package sim

import (
	"net/netip"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/perf/internal/line"
)

// A nat stands before site 0, and forgets a port after 30 s without a datagram from there.
type nat struct {
	address netip.Addr
	usedAt  map[uint16]time.Duration
}

func behindNAT(t *testing.T, workers string) (*trial, *nat) {
	r := newTrial(t, line.Line{Rate: 20e6, Delay: 40 * ms}, 1, "workers="+workers)
	r.Sites[1].Waits = true
	n := &nat{netip.MustParseAddr("192.0.2.1"), map[uint16]time.Duration{}}
	carry := r.Carry
	r.Carry = func(site int, frame []byte) {
		from, to := packet.Describe(frame).Endpoints(frame)
		switch usedAt, known := n.usedAt[to.Port()]; {
		case site == 0:
			n.usedAt[from.Port()] = r.Now
			from = netip.AddrPortFrom(n.address, from.Port())
		case to.Addr() != n.address || !known || r.Now-usedAt > 30*time.Second:
			return
		default:
			to = netip.AddrPortFrom(r.Sites[0].Address.Addr(), to.Port())
		}
		(&packet.Envelope{From: from, To: to}).Wrap(frame)
		carry(site, frame)
	}
	return r.connect(t), n
}

// crossing returns how long it takes until a frame of each of several flows has crossed, when they are sent ten times a second.
func (r *trial) crossing(from int) time.Duration {
	came, start := map[int]bool{}, r.Now
	r.Sites[1-from].Receive = func(frame []byte) { came[len(frame)] = true }
	for ; len(came) < 2 && r.Now < start+time.Minute; r.RunUntil(r.Now + 100*ms) {
		for worker := range uint64(2) {
			flow := flowOn(worker, 0)
			r.Send(from, flow.Datagram(nil, noise[:100+worker]))
		}
	}
	return r.Now - start
}

func TestAnIdleTunnelIsCheap(t *testing.T) {
	const month, watched = 31 * 24 * time.Hour, 3 * time.Hour
	r, _ := behindNAT(t, "4")
	r.RunUntil(r.Now + 3*time.Minute)
	r.wanBytes = 0
	for range watched / (7 * time.Minute) {
		r.RunUntil(r.Now + 7*time.Minute)
		if !r.Up() {
			t.Fatalf("at %v it is down", r.Now)
		}
	}
	if bytes := r.wanBytes * int(month/watched); bytes > 20e6 {
		t.Errorf("it takes %d MB a month", bytes/1e6)
	}
}

func TestAnIdleTunnelIsReadyForTheNextFrame(t *testing.T) {
	for _, workers := range []string{"1", "2"} {
		r, n := behindNAT(t, workers)
		for i, c := range []struct {
			name   string
			change func() error
			from   int
			within time.Duration
		}{
			{"nothing", func() error { return nil }, 0, 100 * ms},
			{"nothing", func() error { return nil }, 1, 100 * ms},
			{"a restart of the end that waits", func() error { return r.Start(1) }, 0, 2 * time.Second},
			{"a restart of the end that calls", func() error { return r.Start(0) }, 1, time.Second},
			{"a new address", func() error { n.address = n.address.Next(); return nil }, 0, 100 * ms},
		} {
			r.RunUntil(r.Now + 200*time.Second + time.Duration(i)*3*time.Second)
			if err := c.change(); err != nil {
				t.Fatal(err)
			}
			if took, back := r.crossing(c.from), r.crossing(1-c.from); took > c.within || back > time.Second {
				t.Errorf("with %s workers, after %s, frames from site %d take %v, and those back %v", workers, c.name, c.from, took, back)
			}
		}
	}
}

func TestATunnelIsUpWithinThreeRoundTrips(t *testing.T) {
	for _, delay := range []time.Duration{150 * ms, 600 * ms, 1500 * ms} {
		for _, waits := range []bool{false, true} {
			r := newTrial(t, line.Line{Rate: 128e3, Delay: delay, Buffer: 20_000}, 1)
			r.Sites[0].HasStandby, r.Sites[1].HasStandby = true, true
			r.Sites[1].Waits = waits
			if r.Start(0) != nil || r.Start(1) != nil {
				t.Fatal("no start")
			}
			r.RunUntil(6 * delay)
			up := r.Up()
			took := r.crossing(0)
			r.RunUntil(time.Minute)
			if s := r.Sites[0].Stats(); !up || took > delay+300*ms || s.PathChanges > 0 || s.Handshakes > 1 {
				t.Errorf("at %v: up %v; a frame takes %v; %d handshakes and %d changes of path", delay, up, took, s.Handshakes, s.PathChanges)
			}
		}
	}
}
