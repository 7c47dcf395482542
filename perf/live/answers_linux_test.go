package live

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"refrain/ctrl"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/testbed"
)

// trickle sends noise at about 2 Mbit/s until the test ends.
func (l lab) trickle() {
	near, far, err := l.Dial(0, testbed.SiteAddress[1])
	l.must(err)
	l.Cleanup(func() { _, _ = near.Close(), far.Close() })
	go func() { _, _ = io.Copy(io.Discard, far) }()
	go func() {
		for seed := uint64(0); l.Context().Err() == nil; seed++ {
			_, _ = near.Write(noise(seed, 5000))
			time.Sleep(20 * time.Millisecond)
		}
	}()
}

// awaitLimit waits until both ends keep naming the cause, for what the first sends.
func (l lab) awaitLimit(cause string) {
	l.Helper()
	inARow := 0
	l.await("both ends keep saying "+cause, func() bool {
		time.Sleep(200 * time.Millisecond)
		inARow++
		if l.status(0).Limits.Sent.Cause != cause || l.status(1).Limits.Received.Cause != cause {
			inARow = 0
		}
		return inARow >= rounds(12, 100)
	})
}

func TestEachLimitIsNamedAtBothEnds(t *testing.T) {
	t.Parallel()
	const ms = time.Millisecond
	fill := func(l lab) { l.loadTunnel() }
	for _, c := range []struct {
		cause, words string
		line         testbed.Line
		settings     []string
		load         func(lab)
		warns        bool
	}{
		{"wan-rate", "the wan-rate of 2.00 Mbit/s that is set at", testbed.Line{Rate: 20e6, Delay: 10 * ms}, pacedTo("2mbit"), fill, false},
		{"link", "the link, which is full at", testbed.Line{Rate: 10e6, Delay: 5 * ms}, nil, fill, false},
		{"link", "the link, which is full at", testbed.Line{Rate: 10e6, Delay: 5 * ms, Buffer: 200_000}, pacedTo("unlimited"), fill, true},
		{"loss", "loss that is not repaired", testbed.Line{Rate: 50e6, Delay: 10 * ms, Loss: 0.03}, []string{"--set", "repair=off"}, fill, true},
		{"round-trip", "the round trip", testbed.Line{Rate: 100e6, Delay: 50 * ms}, nil, func(l lab) {
			l.must(l.Sites[1].Sysctl("ipv4/tcp_rmem", "4096 200000 200000"))
			fill(l)
		}, true},
		{"hosts", "the hosts", testbed.Line{Rate: 20e6, Delay: 40 * ms}, nil, lab.trickle, false},
	} {
		t.Run(c.cause, func(t *testing.T) {
			t.Parallel()
			l := overLine(t, c.line, c.settings...)
			l.awaitPath()
			c.load(l)
			l.awaitLimit(c.cause)
			l.await("the way back is idle", func() bool { return l.status(0).Limits.Received.Cause == "idle" })
			for end, direction := range []string{"sent: ", "received: "} {
				text, _, _ := l.cli(end, "status")
				if !strings.Contains(text, direction+c.words) || !c.warns && strings.Contains(text, "warning") {
					t.Errorf("end %d says:\n%s", end, text)
				}
			}
		})
	}
}

// BBR fills such a link with a queue of a few datagrams, so the tunnel does not pace it, or at too high a rate.
func TestEachLimitOfAShortPathIsNamed(t *testing.T) {
	for _, rate := range []string{"5mbit", "3mbit"} {
		t.Run(rate, func(t *testing.T) { testAShortPath(t, rate) })
	}
}

func testAShortPath(t *testing.T, rate string) {
	l := newLab(t, testbed.Options{Routed: true})
	l.in(l.Router, "tc qdisc add dev to1 root tbf burst 16k latency 100ms rate "+rate)
	l.must(l.Ends[0].Sysctl("ipv4/tcp_congestion_control", "bbr"))
	l.connect()
	pause := l.repeat(noise(1, 128<<10))
	l.awaitLimit("link")
	pause.Store(int64(20 * time.Millisecond))
	l.awaitLimit("hosts")
}

func TestEachLimitOfAFastPathIsNamed(t *testing.T) {
	l := newLab(t, testbed.Options{Routed: true})
	l.connect("--set", "compress=best", "--set", "autotune=off", "--set", "store-size=1MiB")
	l.repeat([]byte(hex.EncodeToString(noise(1, 8<<20))))
	l.awaitLimit("processor")
}

// repeat sends a block between a routed tunnel's own hosts until the test ends, with a pause after each that begins as zero.
func (l lab) repeat(block []byte) (pause *atomic.Int64) {
	ends := *l.Bed
	ends.Sites = l.Ends
	near, far, err := ends.Dial(0, testbed.TunnelAddress[1])
	l.must(err)
	l.Cleanup(func() { _, _ = near.Close(), far.Close() })
	pause = new(atomic.Int64)
	go func() { _, _ = io.Copy(io.Discard, far) }()
	go func() {
		for l.Context().Err() == nil {
			_, _ = near.Write(block)
			time.Sleep(time.Duration(pause.Load()))
		}
	}()
	return pause
}

func TestAHealthyStartOverASatelliteLogsNoWarning(t *testing.T) {
	t.Parallel()
	l := overLine(t, testbed.Line{Rate: 5e6, Delay: 300 * time.Millisecond})
	l.awaitPath()
	time.Sleep(3 * time.Second)
	for _, d := range l.Daemons {
		if strings.Contains(d.Log(), "WARN") {
			t.Error(d.Log())
		}
	}
}

func TestADeadGatewayIsGoneRoundAndReturnedTo(t *testing.T) {
	t.Parallel()
	for name, commands := range map[string][2]string{
		"silent":           {"ip addr del 10.1.0.1/24 dev to0", "ip addr add 10.1.0.1/24 dev to0"},
		"forwards-nothing": {"ip rule add iif to0 blackhole", "ip rule del iif to0 blackhole"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := withSecondUplink(t)
			l.awaitWAN(0, "copy", "10.1.0.2")
			l.in(l.Router, commands[0])
			l.await("traffic stops", func() bool { return !l.echoes(testbed.SiteAddress[1], 100) })
			l.awaitWAN(0, "socket", "10.3.0.2")
			l.warns(0, "did not answer through the gateway 10.1.0.1 on wan")
			l.in(l.Router, commands[1])
			l.awaitWAN(0, "copy", "10.1.0.2")
			l.awaitNoWarnings(0)
			l.awaitNoWarnings(1)
		})
	}
}

func (s *star) report(arguments ...string) (r ctrl.Report) {
	s.Helper()
	s.must(json.Unmarshal([]byte(s.says(strings.Join(append([]string{"report --json"}, arguments...), " "))), &r))
	return r
}

func TestAHubsReportOutlivesRestarts(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	start := func() { s.start(0, "--set", "store-dir="+s.storeDir(0)) }
	s.list(2)
	start()
	for site := 1; site <= 2; site++ {
		s.addBranch(site, site).start(1)
		s.awaitPing(0, site)
		s.transfer(0, site, noise(1, site<<20))
	}
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		_ = s.Daemons[0].Stop(signal)
		start()
		s.awaitPing(0, 1)
		for _, since := range []string{"1h", "yesterday", "7d"} {
			r := s.report("--since", since)
			if r.FrameBytes>>20 != 3 || len(r.ByPeer) != 2 || r.ByPeer[0].Name != "b2" || r.ByPeer[0].FrameBytes>>20 != 2 {
				t.Errorf("after %v, since %s: %+v", signal, since, r)
			}
		}
		if r := s.report("--peer b1"); r.FrameBytes>>20 != 1 {
			t.Errorf("after %v: %+v", signal, r)
		}
	}
	s.says("report --since yesterday", "total", "b1")
	s.says("report --since yesterday --until 3h", "Nothing is known", "The history begins")
	s.says("report --since someday", fmt.Sprintf("%q", "someday"), "yesterday")
}

func TestABranchsHistoryOutlivesAChangeOfItsKey(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.run(2)
	s.transfer(0, 1, noise(1, 2<<20))
	s.report()
	s.edit(0, s.peer(1).PublicKey, testbed.NewKeypair().Public)
	s.reload(0)
	if r := s.report("--peer b1"); r.FrameBytes>>20 != 2 {
		t.Errorf("%+v", r)
	}
	s.list(1)
	s.reload(0)
	s.await("the log names both", func() bool {
		log := s.Daemons[0].Log()
		return strings.Contains(log, `"peer has a new key" name=b1`) && strings.Contains(log, `"peer removed" name=b2`)
	})
}

func TestAHubNamesEachBranchsLimit(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.list(2)
	s.start(0, pacedTo("8mbit")...)
	s.addBranch(1, 1).start(1)
	s.addBranch(2, 2).start(1, pacedTo("1mbit")...)
	for _, way := range [][2]int{{0, 1}, {2, 0}} {
		s.awaitPing(way[0], way[1])
		near, far, err := s.between(way[0], way[1]).Dial(0, pair.TunnelAddress(way[1]).String())
		s.must(err)
		s.load(near, far)
	}
	s.await("the table and the branch name them", func() bool {
		table := s.says("status")
		return strings.Contains(table, "out: hub-wan-rate here") && strings.Contains(table, "in: wan-rate there") &&
			s.branches[1].status(1).Limits.Received == ctrl.Limit{Cause: "hub-wan-rate", Whose: "peer", BitsPerSecond: 8e6}
	})
	s.says("status --peer b2", "received: the wan-rate of 1.00 Mbit/s that is set at the peer")
}

func TestARoutedTunnelGoesRoundADeadGateway(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Routed: true})
	l.addSecondUplink()
	l.in(l.Router, "ip addr del 10.1.0.1/24 dev to0")
	l.connect()
	l.awaitWAN(0, "socket", "10.3.0.2")
}
