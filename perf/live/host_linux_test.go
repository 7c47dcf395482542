package live

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"refrain/perf/internal/testbed"
	"refrain/xsk"
)

func TestOffloadedChecksumsUnderOverlays(t *testing.T) {
	t.Parallel()
	l := withOneNIC(t)
	l.connect()
	under, remotes := "far0", testbed.SiteAddress
	for depth, options := range []string{"udpcsum", "noudpcsum", "udpcsum"} {
		name := fmt.Sprint("vx", depth)
		var addresses, addresses6 [2]string
		for end, n := range l.Ends {
			l.in(n, fmt.Sprintf("ip link add %s type vxlan id %d dev %s remote %s dstport %d %s", name, depth+1, under, remotes[1-end], 4789+depth, options))
			addresses[end] = fmt.Sprintf("10.7.%d.%d", depth, end+1)
			addresses6[end] = fmt.Sprintf("fd07:%d::%d", depth, end+1)
			l.must(n.Configure(name, addresses[end]+"/24", addresses6[end]+"/64"))
		}
		l.crossesTo(addresses[1])
		l.crossesTo(addresses6[1])
		under, remotes = name, addresses
	}
}

func TestAChangeOfQueuesIsRiddenOut(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Queues: 4})
	resize := func(port string, far *testbed.Namespace, farPort string, queues int) {
		l.in(far, "ethtool -L "+farPort+" tx 1") // veth wants a receive queue for each of its peer's transmit queues
		l.in(l.Ends[0], fmt.Sprintf("ethtool -L %s rx %d tx %[2]d", port, queues))
		l.in(far, fmt.Sprintf("ethtool -L %s tx %d", farPort, queues))
	}
	resize("lan", l.Sites[0], "eth0", 1)
	resize("wan", l.Router, "to0", 1)
	l.connect("--workers", "2")
	for _, queues := range []int{2, 4} {
		resize("lan", l.Sites[0], "eth0", queues)
		resize("wan", l.Router, "to0", queues)
		streak := 0
		l.eventually("flows on every queue cross", func() bool {
			streak++
			if !l.echoes(testbed.SiteAddress[1], 100) {
				streak = 0
			}
			return streak == 40
		})
		l.repeatIsCheap(0, 0.15)
		l.repeatIsCheap(1, 0.15)
	}
	if log := l.Daemons[0].Log(); strings.Count(log, "tunnel up") != 1 {
		t.Error(log)
	}
}

func TestTheSocketStandsInWhenXDPCannotSend(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Queues: 2})
	l.firewall("forward", "iifname to0 udp checksum 0 drop") // only AF_XDP sends without one
	l.connect()
	l.warns(0, "does not reach the peer")
	l.awaitWAN(0, "socket", "10.1.0.2")
	l.repeatIsCheap(0, 0.15)
	if lost := l.status(0).Drops["wan-loss"]; lost > 0 {
		t.Errorf("probing has lost %d frames", lost)
	}
	l.firewall("forward")
	l.awaitWAN(0, "copy", "10.1.0.2")
	l.awaitNoWarnings(0)
}

// The kernel drops, uncounted, what XDP sends to a socket of another interface. A bond does that to every frame.
func TestTheSocketStandsInWhenXDPCannotReceive(t *testing.T) {
	t.Parallel()
	l := connected(t)
	l.must(testbed.Join(l.Ends[0], "other", l.Router, "other", 1500, 1))
	l.must(l.Ends[0].Do(func() error {
		other, _ := net.InterfaceByName("other")
		socket, err := xsk.Open(xsk.Options{Interface: other.Index, MaxFrame: 1514})
		if err != nil {
			return err
		}
		t.Cleanup(socket.Close)
		return l.replaceWANSocket(socket)
	}))
	l.warns(0, "loses the frames that XDP takes")
	l.awaitWAN(0, "socket", "10.1.0.2")
	l.repeatIsCheap(1, 0.15)
}

func (l lab) replaceWANSocket(socket *xsk.Socket) error {
	wan, err := l.Ends[0].LinkByName("wan")
	if err != nil {
		return err
	}
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(wan.Attrs().Xdp.ProgId))
	if err != nil {
		return err
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return err
	}
	ids, _ := info.MapIDs()
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return err
		}
		defer m.Close()
		if m.Type() == ebpf.XSKMap {
			return m.Put(uint32(0), uint32(socket.File()))
		}
	}
	return os.ErrNotExist
}

// followRefusal expects end 0 to refuse the LAN port, and does what the refusal says.
func (l lab) followRefusal(lan string) {
	refusal, err := l.Ends[0].Run(program, l.Command(0, "--lan", lan).Args[1:]...)
	quoted := strings.Split(refusal, "'")
	if err == nil || len(quoted) != 3 || !strings.Contains(quoted[2], "--lan far0-lan") {
		l.Fatal(refusal)
	}
	l.all(l.Ends[0], strings.Split(quoted[1], ";")...)
	l.start(0, "--lan", "far0-lan")
	l.start(1)
	l.must(l.WaitUp(l.Context()))
	l.awaitTraffic("the start")
	l.repeatIsCheap(0, 0.25)
}

func TestABridgeAsTheLANIsRefusedWithAWayThatWorks(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.must(l.Ends[0].Bridge("lan"))
	l.followRefusal("br0")
}

func TestABridgeWorksAsTheWAN(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.in(l.Ends[0], "ip addr flush dev wan")
	l.must(l.Ends[0].Bridge("wan"))
	l.all(l.Ends[0], "ip addr add 10.1.0.2/24 dev br0", "ip route add default via 10.1.0.1")
	l.start(0, "--wan", "br0")
	l.start(1)
	l.must(l.WaitUp(t.Context()))
	l.repeatIsCheap(0, 0.15)
}

func TestAHealthyStartLooksHealthy(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	raw, err := l.Sites[0].Raw("eth0", 0)
	l.must(err)
	defer raw.Close()
	l.start(0)
	l.awaitState(0, "no-answer")
	l.must(raw.Send(l.rawFrame(0)))
	l.eventually("a frame has waited in vain", func() bool { return l.status(0).Drops["peer-down"] > 0 })
	if text, _, _ := l.cli(0, "status"); !strings.Contains(text, "dropped   peer-down") {
		t.Error(text)
	}
	l.start(1)
	l.must(l.WaitUp(t.Context()))
	for end := range 2 {
		text, _, _ := l.cli(end, "status")
		if !strings.Contains(text, "dropped   none") || !strings.Contains(text, "rejected  none") || strings.Contains(text, "saved -") || strings.Contains(text, "warning") {
			t.Error(text)
		}
		if end == 0 && !strings.Contains(text, "earlier   peer-down") {
			t.Error(text)
		}
	}
}

// released is the commit of the oldest release.
const released = "6e4eaff"

func buildRelease(t *testing.T, commit string) string {
	if exec.Command("git", "cat-file", "-e", commit).Run() != nil {
		t.Skip("this copy of the source has no history")
	}
	folder := t.TempDir()
	script := `git -C ../.. archive "$0" | tar -x -C "$1" && cd "$1" && go build -pgo=off -buildvcs=false ./cmd/refrain`
	if output, err := exec.Command("sh", "-c", script, commit, folder).CombinedOutput(); err != nil {
		t.Fatal(err, string(output))
	}
	return filepath.Join(folder, "refrain")
}

func TestTodayTalksToTheRelease(t *testing.T) {
	t.Parallel()
	old := buildRelease(t, released)
	for _, mode := range []string{"auto", "socket"} {
		for oldEnd, role := range []string{"calls", "waits"} {
			t.Run("the release "+role+" in "+mode, func(t *testing.T) {
				l := newLab(t, testbed.Options{Queues: 2})
				for end, peer := range []string{testbed.EndAddress[1], ""} {
					command := l.Command(end, "--set", "store-size=128MiB", "--wan-mode", mode, "--peer", peer)
					if end == oldEnd {
						command.Path = old
					} else if mode == "socket" { // so that today's end would use what the release lacks, if it could
						command.Args = append(command.Args, pacedTo("1gbit")...)
					}
					l.must(l.Start(end, command))
				}
				l.must(l.WaitUp(t.Context()))
				l.repeatIsCheap(0, 0.15)
				if _, diagnostics, ok := l.cli(oldEnd, "flush"); !ok {
					t.Error(diagnostics)
				}
				l.repeatIsCheap(1, 0.15)
				l.must(exec.Command(old, "status", "--control", l.Daemons[1-oldEnd].Socket).Run())
			})
		}
	}
}
