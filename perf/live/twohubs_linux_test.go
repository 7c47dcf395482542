package live

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"refrain/perf/internal/testbed"
)

// The files are the manual's own.
func TestTheRecipeForTwoHubs(t *testing.T) {
	t.Parallel()
	s := newStar(t, nil)
	s.need("bird")
	manual, err := os.ReadFile("../../docs/hub.md")
	s.must(err)
	_, section, _ := strings.Cut(string(manual), "## Two hubs")
	blocks := regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(section, -1)
	hubFile, hubRoutes := blocks[0][1], blocks[1][1]
	branchFile, branchRoutes := blocks[2][1], blocks[3][1]
	start := func(n *testbed.Namespace, name, text string, pairs ...string) *exec.Cmd {
		path := filepath.Join(t.TempDir(), name)
		s.must(os.WriteFile(path, []byte(strings.NewReplacer(pairs...).Replace(text)), 0o600))
		command := exec.Command(program, append([]string{"run", "--config", path, "--control", path + ".sock"}, smallStores...)...)
		if name == "bird" {
			command = exec.Command("bird", "-f", "-c", path, "-s", path+".sock")
		}
		s.spawn(n, command)
		return command
	}

	office, err := s.NewNamespace()
	s.must(err)
	branch, branchKeys := s.attach(3), testbed.NewKeypair()
	s.all(branch, "ip link add eth1 up type veth peer name lan", "ip link set lan up", "ip addr add 192.168.2.1/24 dev eth1")
	var hubs []*exec.Cmd
	for i := 1; i <= 2; i++ {
		hub, keys := s.attach(i), testbed.NewKeypair()
		s.must(testbed.Join(hub, "eth1", office, fmt.Sprint("hub", i), 1500, 1))
		s.must(hub.Configure("eth1", fmt.Sprintf("192.168.0.1%d/24", i)))
		names := []string{
			"10.255.1.", fmt.Sprintf("10.255.%d.", i), "HUB_ADDRESS", branchAddress(i), "HUB_PRIVATE_KEY", keys.Private, "HUB_PUBLIC_KEY", keys.Public,
			"BRANCH_PRIVATE_KEY", branchKeys.Private, "BRANCH_PUBLIC_KEY", branchKeys.Public,
		}
		hubs = append(hubs, start(hub, "wg0.conf", hubFile+"[Peer]\nPublicKey = "+testbed.NewKeypair().Public, names...))
		start(hub, "bird", hubRoutes, names...)
		start(branch, fmt.Sprint("wg", i, ".conf"), branchFile, names...)
	}
	s.must(office.Bridge("hub1", "hub2"))
	s.must(office.Configure("br0", "192.168.0.1/24"))
	start(branch, "bird", branchRoutes)
	start(office, "bird", branchRoutes, "192.168.2.1", "192.168.0.1", "eth1", "br0", "65002", "65001", "10.255.1.1", "192.168.0.11", "10.255.2.1", "192.168.0.12")

	ways := func(want int) func() bool {
		return func() bool {
			_, err := office.Run("ping", "-c1", "-W0.3", "192.168.2.1")
			routes := s.in(office, "ip route show 192.168.2.0/24") + s.in(branch, "ip route show 192.168.0.0/24")
			return err == nil && strings.Count(routes, "via") == 2*want
		}
	}
	bed := *s.Bed
	bed.Sites = [2]*testbed.Namespace{office, branch}
	s.eventually("there is a route over each hub", ways(2))
	near, far, err := bed.Dial(0, "192.168.2.1")
	s.must(err)
	defer near.Close()
	defer far.Close()
	s.carries(near, far, noise(1, 1<<20))
	s.must(hubs[0].Process.Signal(syscall.SIGSTOP))
	s.eventually("the other hub has all", ways(1))
	s.carries(far, near, noise(2, 1<<20))
}
