package sim

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"refrain/internal/httpcache"
	"refrain/internal/httpcache/intercept"
)

// This is the experiment of Bhattacharjee, Calvert and Zegura on where in a network to cache. Which node
// keeps an object, and which neighbour is asked, are decided by the code that a real node runs.
const (
	transitDomains, transitSize = 6, 10
	stubsEach, stubSize         = 4, 6 // so 1,440 nodes in stubs
	transitNodes                = transitDomains * transitSize
	popularServers, popularEach = 300, 48
	radius                      = 3
	// An object takes as much room as this many entries in a neighbour's digest. The paper has the same trade.
	namesPerSlot = 50
)

type graph struct {
	links   [][]int
	domain  []int
	gateway []bool    // a stub's node that is linked to a transit node
	next    [][]int16 // for each destination, each node's next hop
}

func newGraph(random *rand.Rand) *graph {
	g := &graph{}
	link := func(a, b int) {
		if a != b && !slices.Contains(g.links[a], b) {
			g.links[a], g.links[b] = append(g.links[a], b), append(g.links[b], a)
		}
	}
	// A domain is a random tree, and more links.
	addDomain := func(size, more int) (first int) {
		first = len(g.links)
		for i := range size {
			g.links, g.domain = append(g.links, nil), append(g.domain, first)
			link(first+i, first+random.IntN(max(i, 1)))
		}
		for range more {
			link(first+random.IntN(size), first+random.IntN(size))
		}
		return first
	}
	for range transitDomains {
		first := addDomain(transitSize, 8)
		link(first+random.IntN(transitSize), random.IntN(max(first, 1)))
	}
	for range transitDomains / 2 {
		link(random.IntN(transitNodes), random.IntN(transitNodes))
	}
	g.gateway = make([]bool, transitNodes*(1+stubsEach*stubSize))
	for i := range transitNodes * stubsEach {
		gateway := addDomain(stubSize, 11) + random.IntN(stubSize)
		g.gateway[gateway] = true
		link(gateway, i/stubsEach)
	}
	for to := range g.links {
		g.next = append(g.next, g.routesTo(to))
	}
	return g
}

func (g *graph) routesTo(to int) []int16 {
	next := slices.Repeat([]int16{-1}, len(g.links))
	next[to] = int16(to)
	for reached := []int{to}; len(reached) > 0; reached = reached[1:] {
		for _, n := range g.links[reached[0]] {
			if next[n] < 0 {
				next[n] = int16(reached[0])
				reached = append(reached, n)
			}
		}
	}
	return next
}

type query struct {
	client, server int
	name           intercept.Name
}

// queries are correlated: a first one begins a train of 16 on average between the same hosts, in which half repeat the one before.
func queries(random *rand.Rand, g *graph, count, trainsAtOnce int) (all []query) {
	stub := func() int { return transitNodes + random.IntN(len(g.links)-transitNodes) }
	popular := random.Perm(len(g.links) - transitNodes)[:popularServers]
	object := func(server int, liked bool) intercept.Name {
		n := random.Uint32()
		if liked && random.IntN(100) < 95 {
			n %= popularEach
		}
		sum := sha256.Sum256(fmt.Append(nil, server, n))
		return intercept.Name(sum[:])
	}
	type train struct {
		query
		liked bool
	}
	trains := make([]*train, trainsAtOnce)
	for len(all) < count {
		i := random.IntN(len(trains))
		t := trains[i]
		if t == nil || random.IntN(16) == 0 {
			t = &train{query{client: stub(), server: stub()}, random.IntN(10) < 8}
			if t.liked {
				t.server = transitNodes + pick(random, popular...)
			}
			t.name, trains[i] = object(t.server, t.liked), t
		} else if random.IntN(2) == 0 {
			t.name = object(t.server, t.liked)
		}
		all = append(all, t.query)
	}
	return all
}

type placement struct {
	name   string
	caches func(g *graph, node int) bool
	radius int
	hops   int // of lookaround
}

func everywhere(*graph, int) bool { return true }

var placements = []placement{
	{"none", func(*graph, int) bool { return false }, 1, 0},
	{"every-node", everywhere, 1, 0},
	{"transit-only", func(_ *graph, node int) bool { return node < transitNodes }, 1, 0},
	{"stubs-at-transit", func(g *graph, node int) bool { return g.gateway[node] }, 1, 0},
	{"modulo", everywhere, radius, 0},
	{"modulo-1-hop", everywhere, radius, 1},
	{"modulo-2-hops", everywhere, radius, 2},
}

type cacheNode struct {
	slots      int
	names      []intercept.Name // the most recently used last
	neighbours []int            // in its domain
	known      []httpcache.Lookaround
}

func (n *cacheNode) use(name intercept.Name) bool {
	i := slices.Index(n.names, name)
	if i >= 0 {
		n.names = append(slices.Delete(n.names, i, i+1), name)
	}
	return i >= 0
}

type cacheNetwork struct {
	placement
	*graph
	nodes []cacheNode
}

// newCacheNetwork gives every placement the same room in all: so many slots for each interface of the graph.
func newCacheNetwork(g *graph, p placement, slots int) *cacheNetwork {
	c := &cacheNetwork{p, g, make([]cacheNode, len(g.links))}
	all, caching := 0, 0
	for n, links := range g.links {
		all += len(links)
		if p.caches(g, n) {
			caching += len(links)
		}
	}
	for n, links := range g.links {
		node := &c.nodes[n]
		node.neighbours = slices.DeleteFunc(slices.Clone(links), func(m int) bool { return g.domain[m] != g.domain[n] })
		if p.caches(g, n) {
			node.slots = slots * len(links) * all / caching
		}
		listed := 0
		for hop, reach := 0, 1; hop < p.hops; hop++ {
			reach *= len(node.neighbours)
			listed += reach * node.slots
		}
		node.slots -= min(listed/namesPerSlot, node.slots/2)
	}
	return c
}

func (c *cacheNetwork) exchangeDigests() {
	offers := make([]httpcache.Lookaround, len(c.nodes))
	for n := range c.nodes {
		offers[n][0] = intercept.NewDigest(len(c.nodes[n].names))
		for _, name := range c.nodes[n].names {
			offers[n][0].Add(name)
		}
	}
	for n := range c.nodes {
		var theirs []intercept.Digest
		for _, m := range c.nodes[n].neighbours {
			theirs = append(theirs, offers[m][0])
		}
		offers[n][1] = intercept.Union(theirs...)
	}
	for n := range c.nodes {
		node := &c.nodes[n]
		node.known = node.known[:0]
		for _, m := range node.neighbours {
			node.known = append(node.known, offers[m])
		}
	}
}

// lookAround returns the hops that it takes to ask the neighbours, there and back, and whether one had the object.
func (c *cacheNetwork) lookAround(at int, name intercept.Name, within int) (length int, found bool) {
	i, hops := httpcache.Nearest(c.nodes[at].known, name, within)
	if i < 0 {
		return 0, false
	}
	neighbour := c.nodes[at].neighbours[i]
	if c.nodes[neighbour].use(name) {
		return 2, true
	}
	length, found = c.lookAround(neighbour, name, hops-1)
	return 2 + length, found
}

// roundTrip returns the hops of a query and its answer.
func (c *cacheNetwork) roundTrip(q query) (length int) {
	var passed []int
	at := q.client
	for ; at != q.server && !c.nodes[at].use(q.name); at = int(c.next[q.server][at]) {
		detour, found := c.lookAround(at, q.name, c.hops)
		length += detour
		if found {
			break
		}
		passed = append(passed, at)
		length += 2
	}
	ttl := uint8(64)
	for ; at != q.server; at = int(c.next[q.server][at]) {
		ttl-- // a node counts by the origin's own segments, which its handshake has shown
	}
	for _, n := range slices.Backward(passed) {
		ttl--
		if node := &c.nodes[n]; node.slots > 0 && httpcache.Keeps(q.name, ttl, c.radius) {
			node.names = append(node.names[max(len(node.names)+1-node.slots, 0):], q.name)
		}
	}
	return length
}

// meanRoundTrip leaves out the first half of the queries, which fill the caches.
func meanRoundTrip(g *graph, p placement, slots int, all []query) float64 {
	c, total := newCacheNetwork(g, p, slots), 0
	for i, q := range all {
		if i%4000 == 0 && p.hops > 0 {
			c.exchangeDigests()
		}
		length := c.roundTrip(q)
		if i >= len(all)/2 {
			total += length
		}
	}
	return float64(total) / float64(len(all)/2)
}

func TestModuloCachingShortensRoundTrips(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	g := newGraph(random)
	all, mean := queries(random, g, 100_000, 500), map[string]float64{}
	for _, p := range placements {
		mean[p.name] = meanRoundTrip(g, p, 4, all)
	}
	if len(g.links) != 1500 || mean["every-node"] >= mean["none"] || mean["modulo"] >= mean["none"] {
		t.Error(mean)
	}
}

// BenchmarkPlacement reports mean round trips in hops. They are the same on any machine.
func BenchmarkPlacement(b *testing.B) {
	random := rand.New(rand.NewPCG(1, 1))
	g := newGraph(random)
	// The paper does not say how many trains overlap, and the order of the schemes depends on it.
	for _, trains := range []int{500, 50_000} {
		all := queries(random, g, 1_000_000, trains)
		for _, slots := range []int{4, 48} {
			b.Run(fmt.Sprintf("%d-trains/%d-slots", trains, slots), func(b *testing.B) {
				for _, p := range placements {
					b.ReportMetric(meanRoundTrip(g, p, slots, all), p.name)
				}
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}
