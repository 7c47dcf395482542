package live

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

// awaitWAN waits until an end's datagrams leave in the given mode, from the given address, and traffic crosses.
func (l lab) awaitWAN(end int, mode, from string) {
	l.Helper()
	l.eventually(fmt.Sprintf("end %d sends in %s mode from %s", end, mode, from), func() bool {
		s := l.status(end)
		return s.Up && s.WAN.Mode == mode && s.LocalAddress == from && l.echoes(testbed.SiteAddress[1], 1000)
	})
}

func (l lab) awaitNoWarnings(end int) {
	l.Helper()
	deservedByOldKernel := func(warning string) bool { return strings.HasPrefix(warning, "This kernel cannot") }
	l.eventually("no warning is left", func() bool {
		return len(slices.DeleteFunc(l.status(end).Warnings, deservedByOldKernel)) == 0
	})
}

func TestAnswersLeaveFromTheAddressThatWasCalled(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"auto", "xdp", "socket"} {
		for version, called := range map[string][2]string{"4": {"10.2.0.50", "10.2.0.2"}, "6": {"fd02::50", "fd02::2"}} {
			t.Run(mode+version, func(t *testing.T) {
				l := newLab(t, testbed.Options{Queues: 2})
				l.must(l.Ends[1].Configure("wan", "10.2.0.50/24", "fd02::50/64"))
				l.firewall("forward", "iifname to1 ct state != established drop")
				l.start(1, "--wan-mode", mode, "--peer", "")
				// One of the two is not the kernel's own choice.
				for i, address := range called {
					// From another port, or end 1 might be the first to call, from the address before.
					l.start(0, "--wan-mode", mode, "--peer", address, "--listen", fmt.Sprint(":", 7000+100*i))
					l.awaitState(0, "up")
					l.awaitWAN(1, map[bool]string{true: "socket", false: "copy"}[mode == "socket"], address)
					l.repeatIsCheap(1, 0.15)
					l.stop(0)
				}
			})
		}
	}
}

// addSecondUplink gives end 0 a second way to the router, with a worse metric.
func (l lab) addSecondUplink() {
	l.must(testbed.Join(l.Ends[0], "wan2", l.Router, "spare", 1500, 1))
	l.must(l.Router.Configure("spare", "10.3.0.1/24"))
	l.must(l.Ends[0].Configure("wan2", "10.3.0.2/24"))
	l.in(l.Ends[0], "ip route add default via 10.3.0.1 metric 50")
}

func withSecondUplink(t testing.TB) lab {
	l := newLab(t, testbed.Options{Queues: 2})
	l.addSecondUplink()
	l.connect()
	return l
}

var uplinkFaults = []struct {
	name        string
	cause, mend func(lab)
}{
	{
		"down",
		func(l lab) { l.in(l.Ends[0], "ip link set wan down") },
		func(l lab) { l.all(l.Ends[0], "ip link set wan up", "ip route add default via 10.1.0.1") },
	},
	{
		"no-carrier",
		func(l lab) { l.in(l.Router, "ip link set to0 down") },
		func(l lab) { l.in(l.Router, "ip link set to0 up") },
	},
	{
		"no-route",
		func(l lab) { l.in(l.Ends[0], "ip route del default via 10.1.0.1") },
		func(l lab) { l.in(l.Ends[0], "ip route add default via 10.1.0.1") },
	},
	{
		"removed",
		func(l lab) { l.in(l.Ends[0], "ip link del wan") },
		func(l lab) {
			l.must(testbed.Join(l.Ends[0], "wan", l.Router, "to0", 1500, 2))
			l.must(l.Router.Configure("to0", "10.1.0.1/24"))
			l.all(l.Ends[0], "ip addr add 10.1.0.2/24 dev wan", "ip route add default via 10.1.0.1")
		},
	},
}

func TestTheTunnelFollowsTheRouteAndKeepsItsStores(t *testing.T) {
	t.Parallel()
	l := withSecondUplink(t)
	data := noise(1, 4<<20)
	l.send(0, data)
	stillKnown := func() {
		t.Helper()
		before := l.status(0).Sent.WireBytes
		l.send(0, data)
		if cost := l.status(0).Sent.WireBytes - before; cost > uint64(len(data)/8) {
			t.Errorf("a repeat cost %d bytes", cost)
		}
	}
	for _, fault := range uplinkFaults {
		t.Log(fault.name)
		fault.cause(l)
		l.awaitWAN(0, "socket", "10.3.0.2")
		l.warns(0, "leaves through wan2")
		stillKnown()
		fault.mend(l)
		l.awaitWAN(0, "copy", "10.1.0.2")
		stillKnown()
	}
	if warnings := fmt.Sprint(l.status(0).Warnings); strings.Contains(warnings, "socket") || strings.Contains(warnings, "loses") {
		t.Error(warnings)
	}
}

// BenchmarkFailover reports the seconds until traffic crosses by the second uplink, and by AF_XDP again.
func BenchmarkFailover(b *testing.B) {
	l := withSecondUplink(b)
	until := func(mode string) float64 {
		return l.await(mode, func() bool { return l.status(0).WAN.Mode == mode && l.echoes(testbed.SiteAddress[1], 100) }).Seconds()
	}
	for _, fault := range uplinkFaults {
		fault.cause(l)
		b.ReportMetric(until("socket"), fault.name)
		fault.mend(l)
		b.ReportMetric(until("copy"), fault.name+"-back")
	}
	b.ReportMetric(0, "ns/op")
}

// withOneNIC moves each site's address to the end's own host, as the recipe for a host with one NIC does.
func withOneNIC(t testing.TB) lab {
	l := newLab(t, testbed.Options{})
	for end, n := range l.Ends {
		l.all(n, "ip link del lan", "ip link add far0 up type veth peer name lan", "ip link set lan up")
		l.must(n.Configure("far0", testbed.SiteAddress[end]+"/24", testbed.SiteAddress6[end]+"/64"))
	}
	l.Sites = l.Ends
	return l
}

func TestARouteThroughTheTunnelIsRefused(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"socket", "auto", "xdp"} {
		t.Run(mode, func(t *testing.T) {
			l := withOneNIC(t)
			l.connect("--wan-mode", mode)
			l.all(l.Ends[0], "ip route add default via 10.1.0.1 metric 100", "ip route replace default via 10.0.0.2")
			l.warns(0, "leads through the tunnel itself")
			l.repeatIsCheap(0, 0.15)
			if report, _ := l.Ends[0].Run(program, strings.Fields("check --lan lan --wan wan --peer 10.2.0.2")...); !strings.Contains(report, "ip route add 10.2.0.2 via 10.1.0.1 dev wan") {
				t.Error(report)
			}
			l.stop(0)
			l.start(0, "--wan-mode", mode)
			l.awaitTraffic("a start with that route")

			// Now the WAN port has no route at all.
			l.in(l.Ends[0], "ip route del default via 10.1.0.1 metric 100")
			l.warns(0, "wan has none")
			if s := l.status(0); s.Drops["wan-loss"] > 100 || s.Drops["loop"] > 0 || strings.Contains(fmt.Sprint(s.Warnings), "The WAN loses") {
				t.Error(s.Drops, s.Warnings)
			}
			l.in(l.Ends[0], "ip route add 10.2.0.2 via 10.1.0.1")
			l.awaitTraffic("a route to the peer")
			l.awaitNoWarnings(0)
		})
	}
}

// A switch outside the host leads back to the LAN port, so no table shows the loop.
func TestALoopOutsideTheHostIsNoticed(t *testing.T) {
	t.Parallel()
	l := connected(t)
	l.must(testbed.Join(l.Ends[0], "office", l.Sites[0], "desk", 1500, 1))
	l.must(l.Sites[0].Bridge("eth0", "desk"))
	l.in(l.Sites[0], "ip addr flush dev eth0")
	l.must(l.Sites[0].Configure("br0", testbed.SiteAddress[0]+"/24"))
	l.all(l.Ends[0], "ip addr add 10.0.0.10/24 dev office", "ping -q -c 1 10.0.0.2")
	l.in(l.Ends[0], "ip route replace default via 10.0.0.2")
	l.warns(0, "wan has none")
	l.in(l.Ends[0], "ip route add default via 10.1.0.1 metric 100")
	l.warns(0, "keeps to wan")
	l.awaitWAN(0, "copy", "10.1.0.2")
}

func TestAnIPv6RouteThroughTheTunnelIsRefused(t *testing.T) {
	t.Parallel()
	l := withOneNIC(t)
	for end := range 2 {
		l.start(end, "--wan-mode", "socket", "--peer", testbed.EndAddress6[1-end])
	}
	l.must(l.WaitUp(t.Context()))
	l.in(l.Ends[1], "ip route add default via fd00::1 metric 5")
	l.repeatIsCheap(1, 0.15)
	l.warns(1, "keeps to wan")
	if loops := l.status(1).Drops["loop"]; loops > 0 {
		t.Errorf("%d datagrams have looped", loops)
	}
	l.stop(1)
	l.start(1, "--listen", "[fd02::2]:7464", "--peer", "fd01::2")
	l.awaitState(1, "no-route")
	l.warns(1, "IPv6 from a set address")
}

func TestALinkLocalPeerStaysOnItsLink(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.must(testbed.Join(l.Ends[0], "direct", l.Ends[1], "direct", 1500, 1))
	for end, n := range l.Ends {
		l.must(n.Configure("direct", fmt.Sprintf("fe80::%d/64", 1+end)))
		l.in(n, "ip route add fe80::/64 dev wan metric 1")
		l.start(end, "--wan", "direct", "--peer", fmt.Sprintf("fe80::%d%%direct", 2-end))
	}
	l.must(l.WaitUp(t.Context()))
	l.await("the route has been read again", func() bool { return l.status(0).UpSeconds > 1.5 })
	l.crossesTo(testbed.SiteAddress[1])
	if s := l.status(0); s.WAN.Mode != "copy" {
		t.Errorf("%+v", s)
	}
}

func TestAShortOutageIsNotCalledCongestion(t *testing.T) {
	t.Parallel()
	l := connected(t)
	l.await("the start is past", func() bool { return l.status(0).UpSeconds > 1.5 })
	l.firewall("forward", "drop")
	l.knockFor(3 * time.Second)
	l.firewall("forward")
	l.awaitTraffic("the outage")
	l.await("the loss is counted", func() bool { return l.status(0).Drops["wan-loss"] > 1000 })
	if warnings := fmt.Sprint(l.status(0).Warnings); strings.Contains(warnings, "congested") {
		t.Error(warnings)
	}
}
