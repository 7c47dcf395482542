//go:build drivers

package live

import (
	"encoding/json"
	"strings"
	"testing"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

func (g *guest) status() (status ctrl.Status) {
	output, _ := g.try("refrain status --json")
	_ = json.Unmarshal([]byte(output), &status) // an end that is not running is not up
	return status
}

// carries waits for traffic, and sends TCP both ways, over enough connections to meet every queue.
func (g *guest) carries() ctrl.Status {
	g.Helper()
	g.eventually("the guest's end is up", func() bool { return g.status().Up })
	// A NIC that was down may be handed old floods from the far host, who then seems local until it is heard again.
	g.in(g.Sites[0], "ip neigh flush all")
	g.awaitTraffic("the start")
	for i := range 12 {
		g.send(i%2, noise(uint64(i), 20<<10))
	}
	g.repeatIsCheap(0, 0.25)
	g.repeatIsCheap(1, 0.25)
	g.Log(g.sh("refrain status"))
	return g.status()
}

func (g *guest) mainPID() string { return g.sh("systemctl show -p MainPID -p NRestarts refrain@site") }

func TestDrivers(t *testing.T) {
	l := newLab(t, testbed.Options{})
	const virtio = "virtio-net-pci"
	machine := boot(l,
		guestNIC{"lan-one", virtio, 1}, guestNIC{"wan-one", virtio, 1}, guestNIC{"lan-many", virtio, 4}, guestNIC{"wan-many", virtio, 4},
		guestNIC{"lan-e1000e", "e1000e", 1}, guestNIC{"wan-e1000e", "e1000e", 1}, guestNIC{"lan-vmxnet3", "vmxnet3", 1}, guestNIC{"wan-vmxnet3", "vmxnet3", 1})
	l.start(1)
	with := func(name, lan, wan string, test func(*testing.T, *guest)) {
		t.Run(name, func(t *testing.T) {
			g := *machine
			g.TB = t
			defer g.try("systemctl stop refrain@site; ip addr flush dev %s; ip link set %[1]s down", wan)
			g.serve(lan, wan)
			test(t, &g)
		})
	}
	carries := func(wanModes ...string) func(*testing.T, *guest) {
		return func(t *testing.T, g *guest) {
			before := g.mainPID()
			mode := g.carries().WAN.Mode
			if !strings.Contains(strings.Join(wanModes, " "), mode) || g.mainPID() != before {
				t.Errorf("the WAN is in %s mode\n%s", mode, g.sh("journalctl --no-pager -n 30"))
			}
		}
	}
	// Later kernels give more of these drivers XDP, or zero-copy.
	with("virtio_net", "lan-one", "wan-one", carries("copy", "zero-copy"))
	with("virtio_net with queues", "lan-many", "wan-many", carries("copy", "zero-copy"))
	with("e1000e", "lan-e1000e", "wan-e1000e", carries("socket", "copy", "zero-copy"))
	with("vmxnet3", "lan-vmxnet3", "wan-vmxnet3", carries("socket", "copy"))
	with("the unit", "lan-one", "wan-one", testTheUnit)
	with("the recipe for one NIC", "lan-one", "wan-one", func(_ *testing.T, g *guest) { testTheRecipeForOneNIC(g) })
	with("the README", "lan-one", "wan-one", func(_ *testing.T, g *guest) { testTheREADME(g) })
	with("the recipe for a hub", "lan-one", "wan-one", func(_ *testing.T, g *guest) { testTheRecipeForAHub(g) })

	t.Run("the bridge's unit", func(t *testing.T) {
		g := *machine
		g.TB = t
		testTheBridgesUnit(&g)
	})

	machine.sh("modprobe bonding max_bonds=0; ip link add bond0 type bond mode active-backup miimon 100; ip link set wan-one master bond0; ip link set wan-many master bond0")
	with("bond", "lan-one", "bond0", func(t *testing.T, g *guest) {
		carries("socket")(t, g)
		g.sh("ip link set wan-one down")
		g.awaitTraffic("the loss of a member")
	})

	t.Run("the demo", func(t *testing.T) {
		g := *machine
		g.TB = t
		t.Log(g.sh("cd /; refrain demo /usr/share/doc/refrain --rtt 20ms | tee /tmp/demo; grep -q 'the right SHA-256' /tmp/demo"))
	})

	t.Run("the release", func(t *testing.T) {
		g := *machine
		g.TB = t
		t.Log(g.sh("refrain version | grep -E 'release [0-9a-f]{7}'"))
	})

	t.Run("on veth", func(t *testing.T) {
		g := *machine
		g.TB = t
		t.Log(g.sh("live.test -test.v -test.parallel 1 -test.run '%s' -program /usr/bin/refrain", guestTests))
	})
}

// guestTests need devices that not every host's kernel has, or show that the guest's older one will do.
const guestTests = "TestRecipe|TestABridgeBeside|TestOffloadedChecksums|TestTheTunnelFollows|TestTheUnitsCapabilities|TestADefaultRoute|TestEveryLengthOfATail|TestASenderWaits|TestTheSocketStandsInWhenXDPCannotReceive"

// The bridge joins two namespaces of the guest.
func testTheBridgesUnit(g *guest) {
	for i, port := range []string{"near", "far"} {
		g.sh("ip netns add %s; ip link add %[1]s up type veth peer name eth0 netns %[1]s", port)
		g.sh("ip -n %s addr add 10.7.0.%d/24 dev eth0; ip -n %[1]s link set eth0 up", port, i+1)
		defer g.try("ip netns del %s", port)
	}
	g.sh(`printf 'lan = "near"\nwan = "far"\n' > /etc/refrain/wire.toml; systemctl start refrain-bridge@wire`)
	defer g.try("systemctl stop refrain-bridge@wire")
	g.sh("ip netns exec near ping -c 2 -w 10 10.7.0.2")
	g.sh(`echo 'wan-rate = "5mbit"' >> /etc/refrain/wire.toml; systemctl reload refrain-bridge@wire`)
	g.eventually("the edit is in force", func() bool { return strings.Contains(g.sh("refrain get wan-rate"), "5mbit") })
	if status := g.status(); !status.Up || status.Link != "bridge" {
		g.Errorf("%+v", status)
	}
}

func testTheUnit(t *testing.T, g *guest) {
	g.eventually("the end is up", func() bool { return g.status().Up })
	first := g.mainPID()
	if user := g.sh("grep Uid /proc/$(pidof refrain)/status"); strings.Fields(user)[1] == "0" {
		t.Error("it runs as root")
	}
	g.sh(`echo 'period = 64' >> /etc/refrain/site.toml; systemctl reload refrain@site`)
	g.eventually("the edit is in force", func() bool { return strings.Contains(g.sh("refrain get period"), "64") })
	if g.mainPID() != first {
		t.Error("a reload has restarted it")
	}
	for _, restart := range []string{"systemctl restart refrain@site", "kill -KILL $(pidof refrain)"} {
		before := g.mainPID()
		g.sh("%s", restart)
		g.eventually("it is up again", func() bool { return g.status().Up && g.mainPID() != before })
		g.awaitTraffic(restart)
	}
	if report := g.sh("refrain report --json --since 1h"); strings.Contains(report, `"by_service": []`) || g.sh("ls /var/lib/refrain/site") == "" {
		t.Error("the unit has not kept its report: ", report)
	}
	g.sh("systemctl stop refrain@site; systemctl show -p Result refrain@site | grep =success")
	if links := g.sh("ip link"); strings.Contains(links, "xdp") {
		t.Error(links)
	}
}
