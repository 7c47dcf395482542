package live

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"refrain/internal/nic"
	"refrain/perf/internal/testbed"
)

// firewall replaces the router's rules in one chain. With none, it removes them.
func (l lab) firewall(hook string, rules ...string) {
	l.Helper()
	l.in(l.Router, "nft add table inet "+hook+"s; delete table inet "+hook+"s")
	kind := map[string]string{"forward": "filter", "output": "filter", "postrouting": "nat"}[hook]
	l.in(l.Router, fmt.Sprintf("nft add table inet %ss; add chain inet %[1]ss c { type %s hook %[1]s priority 0; }", hook, kind))
	for _, rule := range rules {
		l.in(l.Router, fmt.Sprintf("nft add rule inet %ss c %s", hook, rule))
	}
}

func (l lab) warns(end int, about string) {
	l.Helper()
	l.eventually("a warning about "+about, func() bool { return strings.Contains(fmt.Sprint(l.status(end).Warnings), about) })
}

// behindNAT has the router masquerade end 0, which end 1 waits for.
func behindNAT(t testing.TB, workers int, arguments ...string) lab {
	l := newLab(t, testbed.Options{Queues: workers})
	l.firewall("postrouting", "oifname to1 masquerade random")
	l.firewall("forward", "iifname to1 ct state != established drop")
	l.start(0, arguments...)
	l.start(1, append(arguments, "--peer", "")...)
	l.must(l.WaitUp(t.Context()))
	return l
}

func (l lab) forgetMappings() {
	l.must(l.Router.Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }))
}

func TestOneEndBehindNAT(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		workers int
		mode    string
	}{{1, "xdp"}, {2, "xdp"}, {2, "socket"}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			l := behindNAT(t, c.workers, "--wan-mode", c.mode)
			for range 2 {
				l.repeatIsCheap(0, 0.15)
				l.repeatIsCheap(1, 0.15)
				l.forgetMappings()
				l.awaitTraffic("forgotten mappings")
			}
		})
	}
}

func TestAnEndChangesAddressAndNextHop(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.start(0)
	l.start(1, "--peer", "")
	l.must(l.WaitUp(t.Context()))
	l.in(l.Router, "ip addr add 10.3.0.1/24 dev to0")
	l.in(l.Router, "ip link set to0 address 02:00:00:00:03:01")
	for _, line := range []string{"ip -4 addr flush dev wan", "ip addr add 10.3.0.2/24 dev wan", "ip route add default via 10.3.0.1"} {
		l.in(l.Ends[0], line)
	}
	l.awaitTraffic("a new address")
	l.eventually("the peer is known by its new address", func() bool { return l.status(1).Peer == "10.3.0.2:7464" })
}

func TestLanesFallBackToOneOpenPort(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Queues: 2})
	l.firewall("forward", "udp dport != 7464 drop")
	l.connect()
	l.repeatIsCheap(0, 0.15)
}

func TestOverIPv6(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"xdp", "socket"} {
		l := newLab(t, testbed.Options{Queues: 2})
		for end := range 2 {
			l.start(end, "--peer", testbed.EndAddress6[1-end], "--wan-mode", mode)
		}
		l.must(l.WaitUp(t.Context()))
		l.repeatIsCheap(0, 0.15)
	}
}

func TestOverWireGuard(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.need("wireguard-go")
	l.overWireGuard(func(n *testbed.Namespace, name string) {
		daemon := exec.Command("wireguard-go", "-f", name)
		l.must(n.Start(daemon))
		t.Cleanup(func() { _, _ = daemon.Process.Signal(os.Interrupt), daemon.Wait() })
	})
}

func (l lab) overWireGuard(addDevice func(n *testbed.Namespace, name string)) {
	var public [2]string
	key := func(end int) string { return filepath.Join(l.Directory, fmt.Sprint("wg", end)) }
	for end, n := range l.Ends {
		private := l.in(n, "wg genkey")
		l.must(os.WriteFile(key(end), []byte(private), 0o600))
		derive := exec.Command("wg", "pubkey")
		derive.Stdin = strings.NewReader(private)
		output, err := derive.Output()
		l.must(err)
		public[end] = strings.TrimSpace(string(output))
	}
	for end, n := range l.Ends {
		name := fmt.Sprintf("wg%d-%d", os.Getpid(), end) // its control socket is shared by all namespaces
		addDevice(n, name)
		l.await("WireGuard starts", func() bool { _, err := n.Run("wg", "show", name); return err == nil })
		l.in(n, fmt.Sprintf("wg set %s listen-port 51820 private-key %s peer %s endpoint %s:51820 allowed-ips 10.9.0.0/24", name, key(end), public[1-end], testbed.EndAddress[1-end]))
		l.must(n.Configure(name, fmt.Sprintf("10.9.0.%d/24", 1+end)))
		l.start(end, "--wan", name, "--peer", fmt.Sprintf("10.9.0.%d", 2-end))
	}
	l.must(l.WaitUp(l.Context()))
	l.eventually("the path takes 1420", func() bool { return l.status(0).PathMTU == 1420 })
	l.repeatIsCheap(0, 0.15)
	if l.status(0).WAN.Mode != "socket" {
		l.Errorf("%+v", l.status(0))
	}
}

func TestJumboFramesCrossANarrowPath(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{LANMTU: 9000})
	l.firewall("forward", "meta length > 1280 drop") // and no ICMP says so
	l.connect()
	for _, mtu := range []int{1280, 1400} {
		if mtu > 1280 {
			l.firewall("forward")
			l.restart(0, syscall.SIGTERM)
			l.eventually("the path is wide", func() bool { return l.status(0).PathMTU == 1500 })
			l.firewall("forward", "meta length > 1400 drop")
			l.eventually("jumbo frames cross again", func() bool { return l.echoes(testbed.SiteAddress[1], 8972) })
		}
		l.eventually(fmt.Sprint("the path takes ", mtu), func() bool { return l.status(0).PathMTU == mtu })
		l.repeatIsCheap(0, 0.15)
		if l.sendRaw(l.Sites[0], 2000) > 0 {
			t.Error("raw frames were lost")
		}
	}
}

func TestAJumboWANPortStillCarriesTheTunnel(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	for end, n := range l.Ends {
		l.in(n, "ip link set wan mtu 9000")
		l.in(l.Router, fmt.Sprintf("ip link set to%d mtu 9000", end))
	}
	l.connect()
	l.repeatIsCheap(0, 0.15)
}

// behindBridge adds a station whose frames reach LAN port 0 through a kernel bridge, which floods like a hub.
func (l lab) behindBridge(name string) *testbed.Namespace {
	station, err := l.NewNamespace()
	l.must(err)
	l.must(testbed.Join(station, "eth0", l.Sites[0], name, 1500, 1))
	if _, err := l.Sites[0].LinkByName("br0"); err != nil {
		l.must(l.Sites[0].Bridge("eth0"))
		l.in(l.Sites[0], "ip addr flush dev eth0")
	}
	l.in(l.Sites[0], "ip link set dev "+name+" master br0")
	l.in(l.Sites[0], "bridge link set dev "+name+" learning off")
	l.in(l.Sites[0], "ip link set dev br0 type bridge fdb_flush") // the station may have spoken already
	return station
}

func TestTagsSurviveABridge(t *testing.T) {
	t.Parallel()
	l := connected(t)
	if lost := l.sendRaw(l.behindBridge("a"), 3000); lost > 0 {
		t.Errorf("%d frames were lost", lost)
	}
}

func TestLocalTrafficStaysLocal(t *testing.T) {
	t.Parallel()
	l := connected(t)
	a, b := l.behindBridge("a"), l.behindBridge("b")
	l.must(a.Configure("eth0", "10.0.0.10/24"))
	l.must(b.Configure("eth0", "10.0.0.11/24"))
	for setting, crosses := range map[string]bool{"mac-learning=on": false, "mac-learning=off": true} {
		l.set(0, setting)
		before := l.status(1).LAN.TxFrames
		l.in(a, "ping -q -f -c 100 10.0.0.11")
		l.in(a, "ping -q -c 1 "+testbed.SiteAddress[1]) // crosses after all the others
		if crossed := l.status(1).LAN.TxFrames - before; crosses && crossed < 200 || !crosses && crossed > 50 {
			t.Errorf("with %s, %d frames crossed", setting, crossed)
		}
	}
}

func TestOwnDatagramsAreNotLooped(t *testing.T) {
	t.Parallel()
	l := connected(t)
	tap, err := l.Router.Raw("to0", time.Second)
	l.must(err)
	defer tap.Close()
	lan, err := l.Sites[0].Raw("eth0", 0)
	l.must(err)
	defer lan.Close()
	for sent := 0; sent < 3; {
		l.echoes(testbed.SiteAddress[1], 100)
		if frame := tap.Receive(); len(frame) > 42 && frame[23] == 17 {
			l.must(lan.Send(frame))
			sent++
		}
	}
	l.warns(0, "own datagrams")
	if l.status(0).Drops["loop"] != 3 {
		t.Error(l.status(0).Drops)
	}
}

func TestStatusSaysWhyNothingPasses(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.start(0)
	l.awaitState(0, "no-answer")

	other := filepath.Join(l.Directory, "other")
	l.must(os.WriteFile(other, []byte(l.in(l.Router, program+" genkey")), 0o600))
	l.start(1, "--key-file", other)
	for end := range 2 {
		l.awaitState(end, "keys-differ")
		if _, _, ok := l.cli(end, "status"); ok || l.echoes(testbed.SiteAddress[1], 100) || l.status(end).LAN.TxFrames > 0 {
			t.Error("with different keys, status succeeds or frames cross")
		}
	}

	l.firewall("forward", "@th,64,1 1 drop") // datagrams of data
	l.must(l.Daemons[1].Stop(syscall.SIGTERM))
	l.start(1)
	l.awaitState(0, "no-data")
	l.warns(0, "data does not arrive")
	l.firewall("forward")
	l.awaitTraffic("the firewall")
}

func TestMSSIsClampedOnRequest(t *testing.T) {
	t.Parallel()
	l := connected(t, "--set", "mss-clamp=on")
	near, far, err := l.Dial(0, testbed.SiteAddress[1])
	l.must(err)
	defer near.Close()
	defer far.Close()
	for _, conn := range []*net.TCPConn{near, far} {
		raw, _ := conn.SyscallConn()
		l.must(raw.Control(func(fd uintptr) {
			if mss, _ := syscall.GetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG); mss < 1300 || mss > 1472-24-66 {
				t.Errorf("the MSS is %d", mss)
			}
		}))
	}
}

func TestCheckChangesNothingAndNamesTheRemedy(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	check := func(arguments string) (report string, ok bool) {
		output, err := l.Ends[0].Run(program, strings.Fields("check --json --peer 10.2.0.2 "+arguments)...)
		var list nic.Checklist
		l.must(json.Unmarshal([]byte(output), &list))
		return fmt.Sprint(list.Findings), err == nil
	}
	before := l.portState(0)
	if report, ok := check("--lan lan --wan wan"); !ok || !strings.Contains(report, "veth has XDP but no zero-copy") || l.portState(0) != before {
		t.Error(report)
	}
	for mistake, want := range map[string]string{"--key-file missing": "genkey", "--cpus 1000": "--cpus", "--peer 10.1.0.2": "own address"} {
		if report, ok := check("--lan lan --wan wan " + mistake); ok || !strings.Contains(report, want) {
			t.Error(mistake, report)
		}
	}
	l.connect()
	if report, ok := check("--lan lan --wan wan"); !ok || !strings.Contains(report, "running on lan already") {
		t.Error(report)
	}
	l.must(l.Daemons[0].Stop(syscall.SIGTERM))
	l.in(l.Ends[0], "ip link set lan mtu 1200")
	if report, ok := check("--lan wan --wan lan"); ok || !strings.Contains(report, "ip addr del") || !strings.Contains(report, "ip link set lan mtu 1280") || !strings.Contains(report, "--wan wan") {
		t.Error(report)
	}
}

func TestBenchLinkCountsWhatIsLost(t *testing.T) {
	t.Parallel()
	l := connected(t)
	for _, site := range l.Sites {
		l.in(site, "ip addr flush dev eth0")
	}
	for _, lossy := range []bool{false, true} {
		if lossy {
			l.firewall("forward", "numgen random mod 100 < 2 drop")
		}
		checker := exec.Command(program, "bench", "link", "check", "--lan", "eth0", "--wait", "20s", "--json")
		var output strings.Builder
		checker.Stdout = &output
		ready, _ := checker.StderrPipe()
		l.must(l.Sites[1].Start(checker))
		_, _ = ready.Read(make([]byte, 100))
		t.Log(l.in(l.Sites[0], program+" bench link send --lan eth0 --rate 50mbit --duration 500ms"))
		failed := checker.Wait() != nil
		var result struct{ Sent, Received, Lost, Wrong int }
		l.must(json.Unmarshal([]byte(output.String()), &result))
		if failed != lossy || result.Lost > 0 != lossy || result.Wrong > 0 || result.Sent < 1000 || result.Received+result.Lost != result.Sent {
			t.Errorf("lossy %v: %+v", lossy, result)
		}
	}
}
