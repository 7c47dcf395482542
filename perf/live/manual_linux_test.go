//go:build drivers

package live

import (
	"encoding/base64"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

// follow runs the commands under a heading of the manual's recipes, with the test's names in place of its own.
func (g *guest) follow(heading string, names ...string) {
	manual, err := os.ReadFile("../../docs/recipes.md")
	g.must(err)
	_, section, _ := strings.Cut(string(manual), "## "+heading)
	_, script, _ := strings.Cut(section, "```sh\n")
	script, _, _ = strings.Cut(script, "```")
	script = strings.NewReplacer(append(names, "\nstore-dir", "\nstore-size = \"32MiB\"\nstore-dir")...).Replace(script)
	g.sh("echo %s | base64 -d | sh -e", base64.StdEncoding.EncodeToString([]byte(script)))
}

// reboot leaves nothing of the units but their files, and starts what is enabled.
func (g *guest) reboot(units string, interfaces ...string) {
	g.sh("systemctl stop multi-user.target %s; sysctl -w net.ipv4.ip_forward=0", units)
	for _, name := range interfaces {
		g.sh("ip link del %s", name)
	}
	g.sh("systemctl start multi-user.target")
}

func (l lab) reaches(from *testbed.Namespace, address string) {
	l.Helper()
	l.eventually(address+" answers", func() bool {
		_, err := from.Run("ping", "-c", "1", "-W", "1", address)
		return err == nil
	})
}

// The guest is site A's host, with one of that site's others behind it. End 1 stands for site B's.
func testTheRecipeForOneNIC(g *guest) {
	g.sh("systemctl stop refrain@site; ip addr add 192.168.1.1/24 dev wan-one")
	defer g.try("systemctl disable --now refrain-routed@wg0")
	neighbour, err := g.NewNamespace()
	g.must(err)
	g.must(testbed.Join(neighbour, "eth0", g.Ends[0], "neighbour", 1500, 1))
	g.in(g.Ends[0], "ip link set neighbour master br-wan")
	g.all(neighbour, "ip addr add 192.168.1.9/24 dev eth0", "ip route add 192.168.2.0/24 via 192.168.1.1")

	g.sh("mkdir -p /etc/wireguard; refrain genkey > /etc/wireguard/private.key")
	ours, theirs := strings.TrimSpace(g.sh("refrain pubkey < /etc/wireguard/private.key")), testbed.NewKeypair()
	file := filepath.Join(g.TempDir(), "wg0.conf")
	text := "[Interface]\nPrivateKey = " + theirs.Private + "\nAddress = 10.255.0.2/30, 192.168.2.9/24\nListenPort = 51820\n" +
		"[Peer]\nPublicKey = " + ours + "\nAllowedIPs = 10.255.0.1, 192.168.1.0/24\n" +
		"# refrain: store-size = 32MiB\n# refrain: store-dir = store\n"
	g.must(os.WriteFile(file, []byte(text), 0o600))
	far := exec.Command(program, "run", "--config", file, "--control", file+".sock")
	g.must(g.Ends[1].Start(far))
	defer func() { _, _ = far.Process.Signal(os.Interrupt), far.Wait() }()

	g.follow("A host with one NIC", "203.0.113.2", testbed.EndAddress[1], "SITE_B_PUBLIC_KEY", theirs.Public)
	g.reaches(neighbour, "192.168.2.9")
	g.in(neighbour, "ping -c 20 -i 0.05 -s 1400 192.168.2.9")
	g.sh("sed -i 's|^AllowedIPs = |&10.77.0.0/16, |' /etc/wireguard/wg0.conf; systemctl reload refrain-routed@wg0")
	g.eventually("the edit is in force", func() bool { return strings.Contains(g.sh("ip route"), "10.77.0.0/16 dev wg0") })
	g.reboot("refrain-routed@wg0")
	g.reaches(neighbour, "192.168.2.9")
	g.eventually("the stores are back from the unit's folder", func() bool {
		stores := g.status().Stores
		return stores != nil && stores.RestoredBytes > 0
	})
}

// readmeCommands returns those that the README gives to root, from the swap until its limits.
func readmeCommands(l lab) (commands []string) {
	readme, err := os.ReadFile("../../README.md")
	l.must(err)
	_, text, _ := strings.Cut(string(readme), "## In place of WireGuard")
	text, _, _ = strings.Cut(text, "## Limits")
	for _, command := range regexp.MustCompile("sudo [^`\n]*").FindAllString(text, -1) {
		commands = append(commands, strings.NewReplacer("sudo ", "", "NAME=VALUE", "accelerate=on").Replace(command))
	}
	if len(commands) < 7 {
		l.Fatalf("the README has only %q", commands)
	}
	return commands
}

// The guest is a hub that runs the kernel's WireGuard. End 1 is a branch.
func testTheREADME(g *guest) {
	g.sh("systemctl stop refrain@site")
	defer g.try("systemctl disable --now refrain-routed@wg0 wg-quick@wg0")
	hub, north := testbed.NewKeypair(), testbed.NewKeypair()
	text := "[Interface]\nPrivateKey = " + hub.Private + "\nAddress = 10.254.0.1/24\nListenPort = 51820\n" +
		"\n# south\n[Peer]\nPublicKey = " + testbed.NewKeypair().Public + "\nAllowedIPs = 10.254.0.3\n" +
		"\n# north\n[Peer]\nPublicKey = " + north.Public + "\nAllowedIPs = 10.254.0.2\n"
	g.sh("mkdir -p /etc/wireguard; umask 077; echo %s | base64 -d > /etc/wireguard/wg0.conf", base64.StdEncoding.EncodeToString([]byte(text)))
	g.sh("systemctl enable --now wg-quick@wg0; wg show wg0")

	file := filepath.Join(g.TempDir(), "wg0.conf")
	writeBranch := func(key string) {
		g.must(os.WriteFile(file, []byte("[Interface]\nPrivateKey = "+key+"\nAddress = 10.254.0.2/24\n"+
			"[Peer]\nPublicKey = "+hub.Public+"\nEndpoint = "+testbed.EndAddress[0]+":51820\nAllowedIPs = 10.254.0.1\n"), 0o600))
	}
	writeBranch(north.Private)
	branch := exec.Command(program, "run", "--config", file, "--control", file+".sock")
	g.must(g.Ends[1].Start(branch))
	defer func() { _, _ = branch.Process.Signal(os.Interrupt), branch.Wait() }()

	for _, command := range readmeCommands(g.lab) {
		switch {
		case strings.HasPrefix(command, "refrain run"):
			pid := g.sh("%s >/dev/null 2>&1 & echo $!", command)
			g.reaches(g.Ends[1], "10.254.0.1")
			g.sh("kill %s; while [ -e /sys/class/net/wg0 ]; do sleep 1; done", strings.TrimSpace(pid))
		case strings.HasPrefix(command, "wg-quick"):
			g.sh("%s", command)
		default:
			g.Log(command, "\n", g.sh("%s", command))
			g.reaches(g.Ends[1], "10.254.0.1")
			g.eventually("the hub says so", func() bool { return g.status().Up })
		}
	}
	g.reboot("refrain-routed@wg0")
	g.reaches(g.Ends[1], "10.254.0.1")
	g.sh("refrain report --since yesterday | grep north")

	keys := strings.Fields(g.sh("key=$(refrain genkey); echo $key; echo $key | refrain pubkey"))
	writeBranch(keys[0])
	g.sh("sed -i 's|%s|%s|' /etc/wireguard/wg0.conf; systemctl reload refrain-routed@wg0", north.Public, keys[1])
	g.must(branch.Process.Signal(syscall.SIGHUP))
	g.eventually("the new key is up", func() bool {
		return slices.ContainsFunc(g.status().Peers, func(p ctrl.Peer) bool { return p.Up && p.PublicKey == keys[1] })
	})
	g.reaches(g.Ends[1], "10.254.0.1")

	g.sh("sed -i '/^# north/,$d' /etc/wireguard/wg0.conf; systemctl reload refrain-routed@wg0")
	g.eventually("the branch is revoked", func() bool {
		_, err := g.Ends[1].Run("ping", "-c", "3", "-W", "1", "10.254.0.1")
		return err != nil
	})
}

// The guest is the hub, with site 0 as its LAN. End 1 is the first branch.
func testTheRecipeForAHub(g *guest) {
	g.sh("systemctl stop refrain@site")
	defer g.try("systemctl disable --now refrain@north refrain@south; ip link del br0")
	var err error
	south := *g.Bed
	south.Directory, south.Daemons = g.TempDir(), [2]*testbed.Daemon{}
	for _, n := range []**testbed.Namespace{&south.Ends[1], &south.Sites[1]} {
		*n, err = g.NewNamespace()
		g.must(err)
	}
	g.must(testbed.Join(south.Ends[1], "wan", g.Router, "to2", 1500, 1))
	g.must(testbed.Join(south.Ends[1], "lan", south.Sites[1], "eth0", 1500, 1))
	g.in(g.Router, "ip addr add 10.3.0.1/24 dev to2")
	g.all(south.Ends[1], "ip addr add 10.3.0.2/24 dev wan", "ip route add default via 10.3.0.1")
	g.in(south.Sites[1], "ip addr add 10.0.0.3/24 dev eth0")
	key := ctrl.NewKey()
	g.must(os.WriteFile(south.KeyFile(), []byte(key), 0o600))
	branch := lab{g.TB, &south}
	g.must(south.Start(1, south.Command(1, slices.Concat(smallStores, []string{"--peer", testbed.EndAddress[0] + ":7564"})...)))
	defer branch.stop(1)

	g.sh("cd /etc/refrain; umask 077; cp site.key north.key; echo %s > south.key", strings.TrimSpace(key))
	g.follow("One Ethernet for several sites", "eth0", "wan-one", "eth1", "lan-one")
	for range 2 {
		g.reaches(g.Sites[0], testbed.SiteAddress[1])
		g.reaches(g.Sites[0], "10.0.0.3")
		g.reaches(g.Sites[1], "10.0.0.3")
		g.repeatIsCheap(0, 0.25)
		g.sh("refrain status --control /run/refrain/north.sock")
		g.reboot("refrain@north refrain@south", "br0", "north", "south")
	}
}
