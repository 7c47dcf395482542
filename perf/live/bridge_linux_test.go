package live

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"refrain/perf/internal/testbed"
)

// carriesEverything sends TCP and UDP of both IP versions both ways, and plain, tagged and longest frames.
func (l lab) carriesEverything() {
	l.Helper()
	l.crossesTo(testbed.SiteAddress[1])
	l.crossesTo(testbed.SiteAddress6[1])
	data := noise(3, 4<<20)
	if _, err := l.Transfer(l.Context(), 1, testbed.SiteAddress6[0], new(strings.Builder), data); err != nil {
		l.Error(err)
	}
	l.eventually("a long datagram crosses", func() bool { return l.echoes(testbed.SiteAddress[1], 8000) })
	if lost := l.sendRaw(l.Sites[0], 3000); lost > 0 {
		l.Errorf("%d raw frames were lost", lost)
	}
}

func TestEveryFrameCrossesTwoBridges(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ mtu, queues, workers int }{{1500, 1, 1}, {9000, 1, 1}, {1500, 2, 2}, {1500, 1, 3}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			l := bridged(t, testbed.Options{LANMTU: c.mtu, Queues: c.queues}, "--workers", fmt.Sprint(c.workers))
			l.carriesEverything()
			l.eventually("each has sent what it received", func() bool {
				near, far := l.status(0), l.status(1)
				return near.LAN.RxBytes == near.WAN.TxBytes && far.WAN.RxBytes == far.LAN.TxBytes
			})
		})
	}
}

// The kernel's bridge passes on long segments and unfinished checksums, which then reach a WAN port.
func TestABridgeBesideAKernelBridge(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Bridges: true})
	l.must(l.Ends[1].Bridge("lan", "wan"))
	l.must(l.Start(0, l.Command(0)))
	l.awaitState(0, "up")
	l.crossesTo(testbed.SiteAddress[1])
	l.crossesTo(testbed.SiteAddress6[1])
	var got strings.Builder
	data := noise(3, 1<<20)
	if _, err := l.Transfer(t.Context(), 1, testbed.SiteAddress[0], &got, data); err != nil || got.String() != string(data) {
		t.Errorf("%d bytes came back: %v", got.Len(), err)
	}
}

func TestTaggedAndJumboFramesCrossBesideAKernelBridge(t *testing.T) {
	t.Parallel()
	for bridge := range 2 {
		l := newLab(t, testbed.Options{Bridges: true, LANMTU: 9000})
		l.must(l.Ends[1-bridge].Bridge("lan", "wan"))
		l.must(l.Start(bridge, l.Command(bridge)))
		l.awaitState(bridge, "up")
		l.carriesEverything()
	}
}

func TestTheCommandsWorkWithABridge(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{Bridges: true})
	before := l.portState(0)
	l.in(l.Ends[0], program+" check --bridge --lan lan --wan wan")
	l.must(l.Connect(t.Context(), "--metrics", "127.0.0.1:9464"))
	l.set(0, "wan-rate=100mbit")
	l.set(1, "wan-rate=100mbit")
	l.crossesTo(testbed.SiteAddress[1])

	for command, want := range map[string]string{"status": "bridge    up", "flows": "10.0.0.1:", "get": "wan-rate=100mbit"} {
		if text, _, ok := l.cli(0, command); !ok || !strings.Contains(text, want) || strings.Contains(text, "store") {
			t.Errorf("%s lacks %q, or speaks of stores:\n%s", command, want, text)
		}
	}
	for command, want := range map[string]string{"set period=64": "period needs a tunnel", "get period": "no setting period", "flush": "no stores"} {
		if _, text, ok := l.cli(0, strings.Fields(command)...); ok || !strings.Contains(text, want) {
			t.Errorf("%s: want %q, got %q", command, want, text)
		}
	}
	_, metrics := l.http(0, "GET", "/metrics")
	if text := string(metrics); !strings.Contains(text, "refrain_up 1") || strings.Contains(text, "refrain_store") {
		t.Error(text)
	}

	l.in(l.Sites[0], "ip link set eth0 down")
	l.awaitState(0, "no-link")
	l.in(l.Sites[0], "ip link set eth0 up")
	l.awaitState(0, "up")

	text, _, _ := l.cli(0, "showconf")
	file := filepath.Join(l.Directory, "bridge.toml")
	l.must(os.WriteFile(file, []byte(text), 0o600))
	l.stop(0)
	if after := l.portState(0); after != before {
		t.Errorf("the ports were\n%sand are\n%s", before, after)
	}
	l.must(l.Start(0, exec.Command(program, "bridge", "--config", file)))
	l.awaitTraffic("a restart")
	l.must(os.WriteFile(file, []byte(text+"compress = 'best'\n"), 0o600))
	l.must(l.Daemons[0].Process.Signal(syscall.SIGHUP))
	l.eventually("the reload is refused", func() bool { return strings.Contains(l.Daemons[0].Log(), "compress needs a tunnel") })
}

func TestABridgeRefusesPortsThatItWouldHarm(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{})
	l.in(l.Ends[0], "ip link add loop0 type veth peer name loop1")
	for ports, want := range map[string]string{"--lan lan --wan wan": "give --wan a port without one", "--lan loop0 --wan loop1": "circle"} {
		for _, command := range []string{"bridge ", "check --bridge "} {
			if output, err := l.Ends[0].Run(program, strings.Fields(command+ports)...); err == nil || !strings.Contains(output+err.Error(), want) {
				t.Errorf("%s%s: want %q, got %v\n%s", command, ports, want, err, output)
			}
		}
	}
}
