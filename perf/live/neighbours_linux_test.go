package live

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"refrain/ctrl"
	"refrain/perf/internal/testbed"
)

// A chain is three bridges in a row with routers between, so that each is one hop further from the origin.
// All run in end 0's namespace, and reach each other on its loopback.
//
//	site 0 ─ node 0 ─ router ─ node 1 ─ router ─ node 2 ─ router ─ site 1
type chain struct {
	*web
	nodes   [3]*exec.Cmd
	routers [3]*testbed.Namespace
}

func newChain(t *testing.T) *chain {
	l := newLab(t, testbed.Options{Bridges: true})
	c := &chain{}
	l.all(l.Ends[0], "ip link del lan", "ip link set lo up")
	l.in(l.Ends[1], "ip link del lan")
	near := l.Sites[0]
	for i := range c.routers {
		far, err := l.NewNamespace()
		l.must(err)
		l.must(testbed.Join(near, "up", l.Ends[0], fmt.Sprint("lan", i), 1500, 1))
		l.must(testbed.Join(far, "down", l.Ends[0], fmt.Sprint("wan", i), 1500, 1))
		l.must(near.Configure("up", fmt.Sprintf("10.9.%d.1/24", i)))
		l.must(far.Configure("down", fmt.Sprintf("10.9.%d.2/24", i)))
		l.must(far.Sysctl("ipv4/ip_forward", "1"))
		l.in(near, fmt.Sprintf("ip route add 10.0.0.0/24 via 10.9.%d.2", i))
		l.in(far, fmt.Sprintf("ip route add 10.9.0.0/16 via 10.9.%d.1", i))
		c.routers[i], near = far, far
	}
	l.must(testbed.Join(near, "up", l.Sites[1], "eth0", 1500, 1))
	l.must(near.Configure("up", "10.0.0.1/24"))
	l.must(l.Sites[1].Configure("eth0", testbed.SiteAddress[1]+"/24"))
	l.in(l.Sites[1], "ip route add default via 10.0.0.1")
	c.web = serveWeb(l)
	return c
}

func (c *chain) control(i int) ctrl.Client {
	return ctrl.Client{Socket: filepath.Join(c.Directory, fmt.Sprint("node", i, ".sock"))}
}

func (c *chain) run(i int, pairs ...string) {
	arguments := []string{"bridge", "--lan", fmt.Sprint("lan", i), "--wan", fmt.Sprint("wan", i), "--control", c.control(i).Socket}
	for _, pair := range append(pairs, fmt.Sprint("cache-dir=", c.dir, i)) {
		arguments = append(arguments, "--set", pair)
	}
	node := exec.Command(program, arguments...)
	c.must(c.Ends[0].Start(node))
	c.nodes[i] = node
	c.Cleanup(func() {
		_ = node.Process.Kill()
		_ = node.Wait()
	})
	c.await("the node is ready", func() bool {
		_, err := c.control(i).Objects(c.Context(), "none")
		return err == nil
	})
}

func (c *chain) state(i int) ctrl.Status {
	status, err := c.control(i).Status(c.Context())
	c.must(err)
	return status
}

func TestARadiusSpreadsObjectsAlongAPath(t *testing.T) {
	t.Parallel()
	c := newChain(t)
	for i := range c.nodes {
		c.run(i, "cache-radius=3")
	}
	const objects = 60
	client := c.client(true)
	for n := range objects {
		c.hit(client, fmt.Sprint("/5000/", n))
	}
	kept := 0
	for i := range c.nodes {
		cache := c.state(i).Cache
		kept += cache.Objects
		if cache.Objects < objects/6 || cache.Hits != uint64(cache.Objects) {
			t.Errorf("node %d: %+v", i, cache)
		}
	}
	if kept != objects {
		t.Errorf("%d copies are kept of %d objects", kept, objects)
	}
}

func TestANeighbourAnswersBeforeTheOrigin(t *testing.T) {
	t.Parallel()
	c := newChain(t)
	key, stranger := "key-file="+c.KeyFile(), filepath.Join(c.Directory, "stranger")
	c.must(os.WriteFile(stranger, []byte(ctrl.NewKey()), 0o600))
	// Node 2 alone has seen the objects, and is two hops from node 0.
	c.run(2, key, "cache-listen=127.0.0.1:7002")
	c.run(1, key, "cache-ports=81", "cache-listen=127.0.0.1:7001", "cache-neighbours=127.0.0.1:7002")
	// The large one comes first, so a neighbour that knows of a small one knows of that too.
	const large = "/30000000/b"
	c.await("node 2 has stored it", func() bool {
		c.in(c.routers[1], "curl -sS --noproxy * --limit-rate 20M -o /dev/null "+urlOf(large))
		return c.state(2).Cache.Objects > 0
	})
	c.in(c.routers[1], "curl -sS --noproxy * -o /dev/null "+urlOf("/3000/[0-20]"))

	c.run(0, "key-file="+stranger, "cache-neighbours=127.0.0.1:7001")
	c.eventually("a stranger is refused", func() bool { return strings.Contains(fmt.Sprint(c.state(0).Warnings), "another key") })
	c.must(c.nodes[0].Process.Signal(syscall.SIGTERM))
	_ = c.nodes[0].Wait()

	c.run(0, key, "cache-neighbours=127.0.0.1:7001")
	client := c.client(true)
	tries := 0
	c.eventually("a neighbour has a hit", func() bool {
		time.Sleep(time.Second) // for the lists of names to spread
		c.get(client, fmt.Sprint("/3000/", tries))
		tries++
		return c.state(0).Cache.NeighbourHits > 0
	})

	// It breaks off in the middle, since its disk is damaged.
	c.dir += "2"
	for _, path := range c.files() {
		content, _ := os.ReadFile(path)
		content[len(content)*3/4] ^= 1
		c.must(os.WriteFile(path, content, 0o600))
	}
	before := c.state(0).Cache.NeighbourHits
	c.get(client, large)
	if cache := c.state(0).Cache; cache.NeighbourHits != before+1 || cache.NeighbourFailures == 0 {
		t.Errorf("%+v", cache)
	}
	c.get(client, "/3000/20")
}
