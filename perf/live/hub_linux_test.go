package live

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/internal/wgconf"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/testbed"
)

func TestAHubKeepsAFileOnceForAllBranches(t *testing.T) {
	t.Parallel()
	for _, workers := range []string{"1", "3"} {
		t.Run(workers, func(t *testing.T) {
			s := newStar(t, nil)
			s.run(4, "--set", "store-size=16MiB", "--workers", workers)
			data := noise(1, 6<<20)
			for _, want := range [][2]float64{{1, 1.15}, {0, 0.1}} {
				for site := 1; site <= 4; site++ {
					if cost := s.transfer(0, site, data); cost < want[0] || cost > want[1] {
						t.Errorf("to branch %d it costs %.3f, want %v", site, cost, want)
					}
				}
			}
			s.transfer(1, 2, noise(2, 1<<20))
			if cost := s.transfer(1, 2, noise(2, 1<<20)); cost > 0.15 {
				t.Errorf("between branches a repeat costs %.3f", cost)
			}
			if status := s.status(0); status.Hub.SharedBytes < uint64(len(data))*5/2 || len(status.Warnings) > 0 {
				t.Errorf("%+v, %q", status.Hub, status.Warnings)
			}
		})
	}
}

// converse sends datagrams from the hub to a branch until it is asked how many were lost.
func (s *star) converse(site int) (lost func() int) {
	var server net.PacketConn
	var client net.Conn
	s.must(s.host(site).Do(func() (err error) {
		server, err = net.ListenPacket("udp", pair.TunnelAddress(site).String()+":0")
		return err
	}))
	s.must(s.host(0).Do(func() (err error) {
		client, err = net.Dial("udp", server.LocalAddr().String())
		return err
	}))
	go func() {
		for buffer := make([]byte, 1000); ; {
			n, from, err := server.ReadFrom(buffer)
			if err != nil {
				return
			}
			_, _ = server.WriteTo(buffer[:n], from) // counts as lost
		}
	}()
	stop := make(chan struct{})
	sent, came := make(chan int), make(chan int)
	go func() {
		for n := 0; ; n++ {
			select {
			case <-stop:
				sent <- n
				return
			case <-time.After(2 * time.Millisecond):
				_, _ = client.Write(noise(uint64(n), 200)) // counts as lost
			}
		}
	}()
	go func() {
		for n, buffer := 0, make([]byte, 1000); ; n++ {
			if _, err := client.Read(buffer); err != nil {
				came <- n
				return
			}
		}
	}()
	return func() int {
		defer server.Close()
		defer client.Close()
		close(stop)
		s.must(client.SetReadDeadline(time.Now().Add(time.Second)))
		return <-sent - <-came
	}
}

func TestAReloadChangesSomePeersAndLeavesTheRest(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.run(1)
	data := noise(1, 2<<20)
	s.transfer(0, 1, data)
	lost := s.converse(1)
	for site := 2; site <= 3; site++ {
		s.addBranch(site, site).start(1)
		s.list(site)
		s.reload(0)
		s.awaitPing(site, 1)
	}
	s.transfer(0, 3, data)

	s.list(3, 2)
	s.reload(0)
	if s.pings(2, 0) || s.pings(0, 2) || s.peer(2).Name != "" {
		t.Error("a removed peer is still there")
	}
	s.edit(0, "100.64.0.4", "100.64.0.4, 10.8.0.0/24", "# b3", "# east")
	s.in(s.host(3), "ip addr add 10.8.0.1/32 dev lo")
	s.reload(0)
	s.in(s.host(0), "ping -c1 -w20 10.8.0.1")
	s.says("status --peer 10.8.0.1", "east")

	s.edit(0, "100.64.0.2", "100.64.0.2, 10.8.0.0/24")
	if s.reload(0) {
		t.Error("two peers have one network")
	}
	s.list(3)
	s.reload(0)
	s.awaitPing(2, 3)
	if n := lost(); n > 0 || strings.Count(s.branches[1].Daemons[1].Log(), "tunnel up") != 1 {
		t.Errorf("the first branch has lost %d datagrams, or its session", n)
	}
	for _, site := range []int{1, 3} {
		if cost := s.transfer(0, site, data); cost > 0.15 {
			t.Errorf("branch %d has lost its store: a repeat costs %.3f", site, cost)
		}
	}
}

func TestCommandsNarrowToOnePeer(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.write(s.lab, 0, pair.HubFile(3, func(site int) (string, bool) {
		return map[int]string{1: "# refrain: accelerate = on\n", 2: "# refrain: compress = off\n# refrain: accelerate = off\n"}[site], true
	}))
	s.start(0, "--metrics", "127.0.0.1:9464")
	s.addBranch(1, 1).start(1, "--set", "accelerate=on")
	s.addBranch(2, 2).start(1, "--peer", fmt.Sprintf("[%s]:%d", testbed.EndAddress6[0], hubAddress.Port()))
	s.awaitPing(0, 1)
	s.awaitPing(0, 2)
	var text []byte
	for i := range 200_000 {
		text = fmt.Appendf(text, "line %d\n", i*i)
	}
	s.set(0, "compress=best")
	if packed, plain := s.transfer(0, 1, text), s.transfer(0, 2, text); packed > 0.7 || plain < 0.95 {
		t.Errorf("text costs %.2f with compression and %.2f without", packed, plain)
	}
	if a := s.branches[1].accelerated(1); a == nil || a.Accelerated == 0 {
		t.Errorf("%+v", a)
	}
	s.says("status", "2 of 3", "b1 ", "[fd16:2::2]", "b3 ")
	s.says("status --peer b3", "has called yet")
	s.says("status --peer b4", "did you mean")
	s.says("set --peer b2 wan-rate=20mbit")
	s.says("get --peer b2 wan-rate", "20")
	s.says("get --peer b1 wan-rate", "auto")
	s.says("set --peer b2 store-size=1GiB", "store-size")
	s.eventually("the report has both", func() bool { return strings.Contains(s.says("report"), "b2") })
	for _, command := range []string{"flows", "report", "status"} {
		if out := s.says(command+" --peer b2", "100.64.0.3"); strings.Contains(out, "100.64.0.2") {
			t.Errorf("%s shows another peer:\n%s", command, out)
		}
	}
	_, metrics := s.http(0, "GET", "/metrics")
	if !strings.Contains(string(metrics), `refrain_peer_up{peer="b3"} 0`) {
		t.Errorf("%s", metrics)
	}

	shown := s.says("showconf")
	s.write(s.lab, 0, strings.Replace(shown, "[Interface]", "[Interface]\nPrivateKey = "+wgconf.FormatKey(pair.PrivateKey(0)), 1))
	s.stop(0)
	s.start(0)
	s.awaitPing(0, 2)
	s.says("get --peer b2 wan-rate", "20")
	if output, err := s.host(0).Run(program, "check", "--config", s.ConfigFile(0), "--control", s.Daemons[0].Socket); !strings.Contains(output, "3 peers") {
		t.Error(output, err)
	}
}

func TestTwoMachinesWithOneKeyAreNamed(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.run(2)
	s.addBranch(3, 2).start(1)
	for _, number := range []int{2, 3} {
		s.spawn(s.host(number), exec.Command("ping", "-q", "-i0.2", "-c300", pair.TunnelAddress(0).String()))
	}
	s.warns(0, "Peer b2")
	s.says("status", branchAddress(2), branchAddress(3), "key")
	if p := s.peer(1); len(p.Warnings) > 0 {
		t.Error(p)
	}
}

func TestAPeerWhoseClockHasGoneBackIsNamed(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.list(2)
	s.start(0)
	s.call(1)
	s.awaitPing(0, 1)
	s.hangUp(1)
	s.clock = -time.Hour
	s.call(1)
	s.pings(0, 1) // in vain
	s.warns(0, "Peer b1: Its handshakes are older")
	s.list(2, 1)
	s.reload(0)
	s.list(2)
	s.reload(0)
	s.awaitPing(0, 1)
}

func TestBranchesThatListEachOtherNeedNoHub(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.run(2)
	for site := 1; site <= 2; site++ {
		other, branch := 3-site, s.branches[site]
		s.write(branch, 1, pair.BranchFile(site, hubAddress)+fmt.Sprintf("[Peer]\nPublicKey = %s\nAllowedIPs = %v\nEndpoint = %s:%d\n",
			wgconf.FormatKey(wgconf.PublicKey(pair.PrivateKey(other))), pair.TunnelAddress(other), branchAddress(other), hubAddress.Port()))
		branch.reload(1)
	}
	s.awaitPing(1, 2)
	s.awaitPing(1, 0)
	s.stop(0)
	data := noise(1, 2<<20)
	s.transfer(1, 2, data)
	if cost := s.transfer(1, 2, data); cost > 0.15 {
		t.Errorf("a repeat costs %.3f", cost)
	}
}

// Idle branches would call only at their next keepalive.
func TestAHubCallsItsBranchesAfterARestart(t *testing.T) {
	t.Parallel()
	const branches = 20
	s := newStar(t, nil)
	s.list(branches)
	s.start(0)
	for site := 1; site <= branches; site++ {
		s.call(site)
	}
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		s.await("all are up", func() bool { return s.peersUp() == branches })
		time.Sleep(3 * time.Second) // until they are idle, and noted
		s.firewall("forward", "ip saddr 10.32.0.0/16 udp length > 8 drop")
		_ = s.Daemons[0].Stop(signal) // it is gone either way
		before := s.internet.Counters("to100").TxPackets
		s.start(0)
		s.await("the hub calls", func() bool { return s.internet.Counters("to100").TxPackets >= before+branches })
		s.in(s.internet, "nft flush ruleset")
	}
	s.awaitPing(0, branches)
	if peers := s.status(0).Peers; peers[8].Name != "b9" || peers[9].Name != "b10" {
		t.Error("they are out of order:", peers)
	}
}
