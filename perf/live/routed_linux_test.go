package live

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func routed(t testing.TB, arguments ...string) lab {
	t.Helper()
	l := newLab(t, testbed.Options{Routed: true})
	l.connect(arguments...)
	return l
}

// edit changes an end's WireGuard file by pairs of old and new text.
func (l lab) edit(end int, pairs ...string) {
	l.Helper()
	text, err := os.ReadFile(l.ConfigFile(end))
	l.must(err)
	changed := strings.NewReplacer(pairs...).Replace(string(text))
	if changed == string(text) {
		l.Fatalf("the file has none of %q", pairs)
	}
	l.must(os.WriteFile(l.ConfigFile(end), []byte(changed), 0o600))
}

func (l lab) addToInterface(end int, lines ...string) {
	l.Helper()
	l.edit(end, "[Peer]", strings.Join(lines, "\n")+"\n[Peer]")
}

// reload returns whether the end has taken its file.
func (l lab) reload(end int) bool {
	l.Helper()
	d := l.Daemons[end]
	before := len(d.Log())
	l.must(d.Process.Signal(syscall.SIGHUP))
	l.await("the end has read its file", func() bool { return strings.Contains(d.Log()[before:], "reloaded") })
	return !strings.Contains(d.Log()[before:], "not reloaded")
}

// network describes all that end 0 may change.
func (l lab) network() (text string) {
	for _, command := range []string{"ip -br addr show to 10.0.0.0/8", "ip -4 route show table all", "ip -4 rule", "ip -6 rule", "nft list ruleset"} {
		text += l.in(l.Ends[0], command)
	}
	return text
}

func TestARoutedTunnelCarriesBothVersionsCheaply(t *testing.T) {
	t.Parallel()
	for _, arguments := range [][]string{nil, {"--workers", "2"}, {"--wan", "wan", "--wan-mode", "xdp"}, {"--peer", "[" + testbed.EndAddress6[1] + "]:51820"}} {
		t.Run(fmt.Sprint(arguments), func(t *testing.T) {
			l := newLab(t, testbed.Options{Routed: true})
			l.edit(1, "Endpoint", "#Endpoint")
			l.start(0, arguments...)
			l.start(1, "--workers", "3")
			l.must(l.WaitUp(t.Context()))
			l.crossesTo(testbed.SiteAddress[1])
			l.crossesTo(testbed.SiteAddress6[1])
			l.repeatIsCheap(0, 0.15)
			l.repeatIsCheap(1, 0.15)
			s := l.status(0)
			if s.LAN.Interface != "wg0" || s.Keys.PeerPublicKey != l.Keys[1].Public || min(s.Routed.CutSegments, s.Routed.JoinedSegments) < 1000 {
				t.Errorf("%+v, %+v, %+v", s.LAN, s.Keys, s.Routed)
			}
		})
	}
}

// withDefaultRoute has end 0, behind NAT and with a strict reverse-path filter, send everything through end 1.
func withDefaultRoute(t testing.TB) lab {
	l := newLab(t, testbed.Options{Routed: true})
	l.firewall("postrouting", "oifname to1 masquerade random")
	l.firewall("forward", "iifname to1 ct state != established drop")
	l.edit(0, "ListenPort = 51820", "", "AllowedIPs", "PersistentKeepalive = 25\nAllowedIPs = 0.0.0.0/0, ::/0\n#")
	l.edit(1, "Endpoint", "#Endpoint")
	l.must(l.Ends[0].Sysctl("ipv4/conf/all/rp_filter", "1"))
	return l
}

func TestADefaultRouteComesAndGoes(t *testing.T) {
	t.Parallel()
	l := withDefaultRoute(t)
	before := l.network()
	l.connect()
	during := l.network()
	for _, address := range []string{testbed.EndAddress[1], testbed.EndAddress6[1]} { // even these are reached through it
		l.in(l.Ends[0], "ping -c1 -w20 "+address)
	}
	if s := l.status(0); s.LAN.RxFrames < 2 || s.LAN.TxFrames < 2 || l.status(1).Drops["source-not-allowed"] > 0 {
		t.Error(s.LAN, l.status(1).Drops)
	}
	l.all(l.Ends[0], "ip link set wg0 down", "ip link set wg0 up")
	l.await("the routes are back", func() bool { return sameWords(l.network(), during) })
	l.in(l.Ends[0], "ip route add 10.0.0.2 dev wg0") // the LAN's own route would take it
	l.repeatIsCheap(0, 0.15)
	l.in(l.Router, "ip route add 10.9.0.1 via "+testbed.EndAddress[0])
	if _, err := l.Router.Run("ping", "-c1", "-W1", testbed.TunnelAddress[0]); err == nil {
		t.Error("the tunnel's address can be reached from outside it")
	}
	l.restart(1, syscall.SIGTERM) // which must wait to be called
	l.awaitTraffic("the peer's restart")
	l.restart(0, syscall.SIGKILL)
	if now := l.network(); now != during {
		t.Errorf("after a crash:\n%s\nwant:\n%s", now, during)
	}
	l.stop(0)
	if now := l.network(); now != before {
		t.Errorf("at the end:\n%s\nwant:\n%s", now, before)
	}
}

func TestHooksAndDNSAreUndoneEvenAfterACrash(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Routed: true})
	l.need("ping")
	log := filepath.Join(l.Directory, "hooks")
	l.must(os.WriteFile(filepath.Join(l.Directory, "resolvconf"), []byte("#!/bin/sh\necho resolvconf $* $(cat) >> "+log+"\n"), 0o700))
	pings := "ping -c1 -w20 " + testbed.TunnelAddress[1] + " >/dev/null && "
	l.addToInterface(0, "DNS = 10.9.0.2, example.org", "FwMark = 0x20", "Table = 123",
		"PreUp = echo pre-up %i >> "+log, "PostUp = ip rule add priority 99 table 123",
		"PostUp = "+pings+"echo post-up $(wg show %i fwmark) >> "+log,
		"PreDown = ip link show %i >/dev/null && "+pings+"echo pre-down >> "+log, "PostDown = ip rule del priority 99; echo post-down >> "+log)
	l.start(1)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		command := l.Command(0, smallStores...)
		command.Env = append(os.Environ(), "PATH="+l.Directory+":"+os.Getenv("PATH"))
		l.must(l.Start(0, command))
		l.must(l.WaitUp(t.Context()))
		if routes := l.in(l.Ends[0], "ip route show table 123"); !strings.Contains(routes, "10.0.0.2 dev wg0") {
			t.Error(routes)
		}
		_ = l.Daemons[0].Stop(signal) // the log shows how it has ended
	}
	const up = "pre-up wg0\nresolvconf -a wg0 -m 0 -x nameserver 10.9.0.2 search example.org\npost-up 0x20\n"
	got, _ := os.ReadFile(log)
	if want := up + "post-down\nresolvconf -d wg0 -f\n" + up + "pre-down\nresolvconf -d wg0 -f\npost-down\n"; strings.ReplaceAll(string(got), "tun.", "") != want {
		t.Errorf("%s\nwant:\n%s", got, want)
	}
}

func TestAStartThatFailsLeavesNothing(t *testing.T) {
	t.Parallel()
	l := withDefaultRoute(t)
	before := l.network()
	refused := func(want string) {
		t.Helper()
		output, err := l.Ends[0].Run(program, l.Command(0, smallStores...).Args[1:]...)
		if err == nil || !strings.Contains(output, want) || l.network() != before {
			t.Errorf("%s\n%s", output, l.network())
		}
	}
	l.addToInterface(0, "PostUp = false | cat", "PreUp = ip rule add oif $INTERFACE table 7", "PostDown = ip rule del table 7")
	refused("line 6: PostUp has failed")
	l.edit(0, "PostUp = false | cat", "", "PreUp", "#", "PostDown", "#", "::/0", "10.1.0.0/24")
	refused("cannot route 10.1.0.0/24 to wg0: another interface has that route")
	if output, err := l.Ends[0].Run(program, "check", "--config", l.ConfigFile(0)); err == nil || !strings.Contains(output, "wan has the route to 10.1.0.0/24") {
		t.Error(output)
	}
	l.in(l.Ends[0], "ip tuntap add wg0 mode tun")
	refused("wg-quick down wg0")
}

func TestAReloadAppliesTheFileOrNothing(t *testing.T) {
	t.Parallel()
	l := routed(t)
	l.all(l.Ends[1], "ip addr add 10.8.0.1/32 dev lo", "ip route add 10.7.0.0/24 dev wg0")
	_, _ = l.Ends[1].Run("ping", "-c1", "-W1", "-I", "10.8.0.1", testbed.TunnelAddress[0]) // in vain
	_, _ = l.Ends[1].Run("ping", "-c1", "-W1", "10.7.0.1")
	l.await("both are counted", func() bool {
		return l.status(0).Drops["source-not-allowed"] == 1 && l.status(1).Drops["destination-not-allowed"] == 1
	})
	l.warns(0, "not in AllowedIPs")

	l.in(l.Ends[0], "ip route add 10.5.0.0/16 dev wg0") // as a hook would
	for _, change := range [][]string{{"10.9.0.1/24", "10.9.0.1/25"}, {"10.9.0.1/25", "10.9.0.5/25"}, {"10.9.0.5/25", "10.9.0.1/24"}} {
		l.edit(0, change...)
		if !l.reload(0) || !strings.Contains(l.network(), "10.5.0.0/16") || strings.Contains(l.network(), change[0]) {
			t.Error(change, l.network())
		}
	}

	l.edit(0, "AllowedIPs = ", "AllowedIPs = 10.8.0.0/16, ", "10.9.0.1/24", "10.9.0.3/24, 10.9.0.1/24", "ListenPort = 51820", "ListenPort = 51821\nMTU = 1400\n# refrain: compress = off")
	if !l.reload(0) {
		t.Fatal("the file was refused")
	}
	l.in(l.Ends[1], "ping -c1 -w20 -I 10.8.0.1 "+testbed.TunnelAddress[0])
	l.await("the peer knows the new port", func() bool { return l.status(1).Peer == testbed.EndAddress[0]+":51821" })
	if text, _, _ := l.cli(0, "showconf"); !strings.Contains(text, "# refrain: compress = off\n") || !strings.Contains(l.in(l.Ends[0], "ip link show wg0"), "mtu 1400") {
		t.Error(text)
	}

	l.in(l.Ends[0], "ip route add blackhole 10.6.0.0/16 table 77") // which shows only when half of a change is made
	before := l.network()
	for _, fault := range [][]string{
		{"MTU", "Table = 77\nMTU", "10.8.0.0/16", "10.6.0.0/16", "10.9.0.3/24", "10.9.0.4/24", l.Keys[1].Public, testbed.NewKeypair().Public},
		{"Table = 77", "", "10.6.0.0/16", "10.1.0.0/24"},
		{"MTU", "MUT"},
	} {
		l.edit(0, fault...)
		if l.reload(0) || !sameWords(l.network(), before) || l.status(0).Keys.PeerPublicKey != l.Keys[1].Public {
			t.Errorf("with %q:\n%s\nwant:\n%s", fault, l.network(), before)
		}
	}
	l.warns(0, "last reload has failed")
	l.repeatIsCheap(0, 0.15)
}

func TestAReloadKeepsAPortThatItCannotOrNeedNotChange(t *testing.T) {
	t.Parallel()
	l := routed(t)
	for _, change := range [][]string{{"ListenPort = 51820", "# none"}, {"# none", "# refrain: listen = " + testbed.EndAddress[0] + ":51820"}} {
		l.edit(0, change...)
		taken := l.reload(0)
		if listen, _, _ := l.cli(0, "get", "listen"); !taken || listen != ":51820\n" {
			t.Errorf("%q: %v, %q", change, taken, listen)
		}
	}
	l.warns(0, "changes listen, which needs a restart")
}

func TestAReplacedPeerGetsNoNewAddresses(t *testing.T) {
	t.Parallel()
	l := routed(t)
	l.in(l.Ends[1], "ip addr add 10.8.0.1/32 dev lo")
	l.edit(0, l.Keys[1].Public, testbed.NewKeypair().Public)
	l.reload(0)
	l.in(l.Ends[1], "ping -c1 -w20 "+testbed.TunnelAddress[0])
	l.edit(0, "AllowedIPs = ", "AllowedIPs = 10.8.0.0/16, ")
	l.reload(0)
	before := l.status(0).LAN.TxFrames
	_, _ = l.Ends[1].Run("ping", "-c1", "-W1", "-I", "10.8.0.1", testbed.TunnelAddress[0]) // in vain
	if s := l.status(0); s.LAN.TxFrames != before || s.Keys.OldKeysSeconds > 0 {
		t.Errorf("%+v, %+v", s.LAN, s.Keys)
	}
}

func TestTwoDefaultRoutesKeepTheirOwnRules(t *testing.T) {
	t.Parallel()
	l := withDefaultRoute(t)
	l.connect()
	path := filepath.Join(l.Directory, "wg1.conf")
	l.must(os.WriteFile(path, fmt.Appendf(nil, "[Interface]\nPrivateKey=%s\n[Peer]\nPublicKey=%s\nAllowedIPs=0.0.0.0/0", l.Keys[0].Private, l.Keys[1].Public), 0o600))
	second := exec.Command(program, "run", "--config", path, "--control", path+".sock")
	l.must(l.Ends[0].Start(second))
	defer func() { _, _ = second.Process.Kill(), second.Wait() }()
	l.await("both have rules", func() bool { return strings.Count(l.in(l.Ends[0], "ip -4 rule"), "suppress") == 2 })
	l.stop(0)
	if route := l.in(l.Ends[0], "ip route get 10.1.0.77"); !strings.Contains(route, "dev wan") {
		t.Error(route, l.network())
	}
}

func sameWords(a, b string) bool {
	return slices.Equal(slices.Sorted(strings.FieldsSeq(a)), slices.Sorted(strings.FieldsSeq(b)))
}

func TestKeysChangeWithNoLoss(t *testing.T) {
	t.Parallel()
	fresh := testbed.NewKeypair()
	for name, change := range map[string]func(l lab, end int){
		"pairs":  func(l lab, end int) { l.edit(end, l.Keys[0].Private, fresh.Private, l.Keys[0].Public, fresh.Public) },
		"shared": func(l lab, _ int) { l.must(os.WriteFile(l.KeyFile(), []byte(fresh.Private), 0o600)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			k := keeping{lab: newLab(t, testbed.Options{Routed: name == "pairs"})}
			k.resume(0, 1)
			data := noise(1, 4<<20)
			k.costs(data, 1, 2)
			for end := range 2 {
				change(k.lab, end)
				k.reload(end)
				if end == 0 {
					k.warns(0, "not yet at the peer")
				}
				if p := k.play(100, 100, 20*time.Millisecond); len(p.delays) != 100 {
					t.Errorf("after end %d has changed, %d of 100 datagrams came", end, len(p.delays))
				}
			}
			k.await("there is a new session", func() bool { return k.status(0).Keys.OldKeysSeconds+k.status(1).Keys.OldKeysSeconds == 0 })
			k.stop(0)
			k.stop(1)
			k.resume(0, 1)
			k.awaitRestored(len(data))
			k.costs(data, 0, 0.15)
		})
	}
}

func TestAnEthernetTunnelTakesKeyPairs(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	keys := [2]testbed.Keypair{testbed.NewKeypair(), testbed.NewKeypair()}
	for end := range 2 {
		path := filepath.Join(l.Directory, fmt.Sprint(end, ".conf"))
		l.must(os.WriteFile(path, fmt.Appendf(nil, "[Interface]\nPrivateKey=%s\nListenPort=7464\n[Peer]\nPublicKey=%s", keys[end].Private, keys[1-end].Public), 0o600))
		l.start(end, "--config", path, "--key-file", "")
	}
	l.must(l.WaitUp(t.Context()))
	l.repeatIsCheap(0, 0.15)
}

func TestRoutedHostsGetThroughANarrowPath(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Routed: true})
	l.firewall("forward", "meta length > 1280 drop")
	for _, n := range l.Ends {
		l.in(n, "ethtool -K wan tx-udp-segmentation off") // so that the router sees each datagram's own length
		l.in(n, "nft add table inet t; add chain inet t c { type filter hook output priority 0; }; add rule inet t c icmp type destination-unreachable drop")
	}
	l.connect()
	l.crossesTo(testbed.SiteAddress[1])
	l.crossesTo(testbed.SiteAddress6[1])
	l.eventually("a full datagram crosses", func() bool { return l.echoes(testbed.SiteAddress[1], 1472) })
	for i, site := range l.Sites {
		l.in(site, fmt.Sprintf("ip link add vx type vxlan id 1 dev eth0 remote %s dstport 4789 udpcsum", testbed.SiteAddress[1-i]))
		l.must(site.Configure("vx", fmt.Sprintf("10.7.0.%d/24", i+1)))
	}
	l.crossesTo("10.7.0.2")

	for end := range 2 {
		l.addToInterface(end, "MTU = 1280")
		l.reload(end)
	}
	l.crossesTo(testbed.SiteAddress[1])
}

func TestEveryLengthOfATailArrives(t *testing.T) {
	t.Parallel()
	l := routed(t, pacedTo("unlimited")...)
	c := l.call()
	const segment = 1448
	data, got := noise(1, 3*segment), make([]byte, 3*segment)
	for size := 2*segment + 1; size <= len(data); size++ {
		_, err := c.near.Write(data[:size])
		l.must(err)
		for n := 0; n < size; {
			more, err := c.far.Read(got[n:size])
			l.must(err)
			n += more
		}
		if string(got[:size]) != string(data[:size]) {
			t.Fatal("other bytes came at ", size)
		}
	}
	if s := l.status(1); s.Drops["lan-full"] > 0 || s.Routed.JoinedSegments < segment {
		t.Errorf("%v, %+v", s.Drops, s.Routed)
	}
}

func TestARoutedTunnelAccelerates(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Line: &quickLine, Routed: true})
	l.connect(append(accelerating(quickLine, "on"), "--workers", "2")...)
	c, data := l.call(), noise(1, 4<<20)
	c.carries(c.near, c.far, data)
	c.carries(c.far, c.near, data[1:])
	if a := l.accelerated(0); a.TakenBytes != uint64(len(data)) || a.FedBytes < uint64(len(data))-1 {
		t.Errorf("%+v", a)
	}
}

func TestAFloodOfHandshakesDisturbsNothing(t *testing.T) {
	t.Parallel()
	l := routed(t)
	// A stranger who knows the public key makes the costliest initiation. It is caught on its way, and then repeated.
	var socket *net.UDPConn
	l.must(l.Router.Do(func() (err error) {
		socket, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 9})
		return err
	}))
	defer socket.Close()
	path := filepath.Join(l.Directory, "other.conf")
	l.must(os.WriteFile(path, fmt.Appendf(nil, "[Interface]\nPrivateKey=%s\n[Peer]\nPublicKey=%s\nEndpoint=127.0.0.1:9", testbed.NewKeypair().Private, l.Keys[0].Public), 0o600))
	stranger := exec.Command(program, "run", "--config", path, "--control", path+".sock")
	l.must(l.Router.Start(stranger))
	initiation := make([]byte, 1500)
	l.must(socket.SetDeadline(time.Now().Add(time.Minute)))
	n, _ := socket.Read(initiation)
	_, _ = stranger.Process.Kill(), stranger.Wait()
	initiation, target := initiation[:n], &net.UDPAddr{IP: net.ParseIP(testbed.EndAddress[0]), Port: 51820}

	_, _ = socket.WriteTo(initiation, target)
	l.await("it is refused", func() bool { return l.status(0).Rejects["wrong-key"] == 1 })
	l.must(socket.SetReadDeadline(time.Now().Add(300 * time.Millisecond)))
	for answer := make([]byte, 1500); ; {
		_, from, err := socket.ReadFromUDP(answer)
		if err != nil {
			break
		}
		if !from.IP.IsLoopback() {
			t.Error("the stranger has been answered")
		}
	}

	go func() {
		for i := range 100_000 {
			if _, err := socket.WriteTo(initiation, target); err != nil {
				return
			}
			if i%20 == 0 {
				time.Sleep(time.Millisecond)
			}
		}
	}()
	l.await("the flood has begun", func() bool { return l.status(0).Rejects["throttled-handshake"] > 100 })
	if p := l.play(300, 100, 10*time.Millisecond); len(p.delays) != 300 {
		t.Errorf("%d of 300 datagrams came", len(p.delays))
	}
	if _, diagnostics, ok := l.cli(1, "flush"); !ok { // which takes a handshake
		t.Error(diagnostics)
	}
}

func TestARoutedEndTakesMemoryAsItIsUsed(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Routed: true})
	l.must(l.Connect(t.Context(), "--workers", "1"))
	l.awaitTraffic("the start")
	if resident, _, _ := l.usage(0); resident > 48<<10 {
		t.Errorf("an idle end is resident in %d KiB", resident)
	}
}
