package sim

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/perf/internal/line"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

// steady is the branch to which nothing ever happens.
const steady = 1

// A churn is a hub whose branches come, go and stall while all are sent parts of the same files. The last is a rogue.
type churn struct {
	*star
	random   *rand.Rand
	rogue    *rogue
	listed   []bool
	flows    []churnFlow
	underWay map[string]int // frames, with the site that each is for
	arrived  []int          // frames to and from each branch
	offered  []int
	fault    error
}

type churnFlow struct {
	traffic.Flow
	from, to int
	left     []byte
}

// sharedNoise has only even bytes, unlike all that a rogue sends.
var sharedNoise = func() []byte {
	data := bytes.Clone(noise)
	for i := range data {
		data[i] &^= 1
	}
	return data
}()

func newChurn(t *testing.T, seed uint64) *churn {
	c := &churn{random: rand.New(rand.NewPCG(seed, 31)), underWay: map[string]int{}}
	lines := []line.Line{{Rate: 100e6, Delay: 5 * time.Millisecond}}
	for range 3 + c.random.IntN(4) {
		lines = append(lines, line.Line{
			Rate: pick(c.random, 2, 20, 200) * 1e6, Delay: pick[time.Duration](c.random, 1, 10, 60) * time.Millisecond,
			Loss: pick(c.random, 0, 0, 0.01, 0.05), Burst: pick(c.random, 1.0, 4), Jitter: pick(c.random, 0, 3*time.Millisecond),
		})
	}
	c.star = newStar(t, seed, line.Line{Rate: 100e6}, lines)
	c.listed, c.arrived = make([]bool, len(c.Sites)), make([]int, len(c.Sites))
	c.offered = make([]int, len(c.Sites))
	for site := range c.Sites {
		c.listed[site] = true
		c.must(c.Sites[site].Settings.Assign(
			"store-size="+pick(c.random, "128KiB", "512KiB", "2MiB"), "workers="+pick(c.random, "1", "1", "2", "3"),
			"compress="+pick(c.random, "auto", "fast", "off"), "references="+pick(c.random, "auto", "auto", "acked"),
		))
		if seed%3 == 2 && site != 2 {
			s := &c.Sites[site]
			s.Settings.StoreDir, s.Settings.StoreDisk = "simulated", 4<<20
			s.Probe.Disk = newFakeDisk(c.random)
		}
		c.Sites[site].Queues = 1 + c.random.IntN(2)
		c.Sites[site].Receive = func(frame []byte) { c.take(site, frame) }
	}
	c.must(c.Sites[0].Settings.Assign("wan-rate=" + pick(c.random, "auto", "90mbit")))
	c.must(c.Connect())
	c.rogue = newRogue(c.star, len(c.Sites)-1, seed)
	c.Stop(c.rogue.site)
	c.Foreign = func(to int, frame []byte) {
		if to == c.rogue.site {
			c.rogue.receive(frame)
		}
	}
	return c
}

func (c *churn) close() {
	c.Close()
	c.rogue.store.Close()
}

func (c *churn) fail(format string, values ...any) {
	if c.fault == nil {
		c.fault = fmt.Errorf("at %v: %s", c.Now, fmt.Sprintf(format, values...))
	}
}

// take is the oracle.
func (c *churn) take(site int, frame []byte) {
	const source = packet.EthernetSize + 12
	if site == 0 && len(frame) >= source+4 && bytes.Equal(frame[source:][:4], pair.TunnelAddress(c.rogue.site).AsSlice()) {
		for at := source + 8; at+64 <= len(frame); at += 16 {
			if part := frame[at:][:64]; bytes.Contains(words, part) || !bytes.ContainsAny(part, "\x00\x01") && bytes.Contains(sharedNoise, part) {
				c.fail("a frame of the rogue's has another's bytes")
			}
		}
		return
	}
	if to, ok := c.underWay[string(frame)]; !ok || to != site {
		c.fail("site %d has a frame that was not sent to it, or has it twice: % x", site, frame[:min(len(frame), 64)])
		return
	}
	delete(c.underWay, string(frame))
	from, _ := packet.Describe(frame).Addresses(frame)
	c.arrived[max(site, pair.SiteOf(from))]++
}

func (c *churn) offer(from, to int, frame []byte) {
	frame = pair.Address(frame, from, to)
	c.underWay[string(frame)] = to
	c.offered[max(from, to)]++
	c.Send(from, frame)
}

func (c *churn) addFlow(branch int) {
	content := pick(c.random, sharedNoise, sharedNoise, words)
	f := churnFlow{Flow: traffic.Flow{Number: c.star.flows}, to: branch}
	f.left = content[c.random.IntN(4)*100_001:][:1+c.random.IntN(pick(c.random, 3000, 600_000))]
	if c.random.IntN(2) == 0 {
		f.from, f.to = branch, 0
	}
	c.star.flows++
	c.flows = append(c.flows, f)
}

// step offers 4 ms of traffic: under its share for the steady branch, and more than the uplink carries for all.
func (c *churn) step() {
	served := map[[2]int]int{}
	kept := c.flows[:0]
	for _, f := range c.flows {
		way, most := [2]int{f.from, f.to}, 12
		if max(f.from, f.to) == steady {
			most = 2
		}
		for n := 1 + c.random.IntN(8); n > 0 && served[way] < most && len(f.left) > 0; n-- {
			size := min(traffic.MSS, len(f.left))
			c.offer(f.from, f.to, f.Segment(nil, f.left[:size]))
			f.left = f.left[size:]
			served[way]++
		}
		if len(f.left) > 0 {
			kept = append(kept, f)
		}
	}
	c.flows = kept
	if len(c.flows) < 16 {
		c.addFlow(1 + c.random.IntN(len(c.Sites)-1))
	}
	c.rogue.act()
	c.wait(4 * time.Millisecond)
}

func (c *churn) relist() {
	c.must(c.List(func(site int) (string, bool) { return "", c.listed[site] }))
}

func (c *churn) disturb() {
	site := steady + 1 + c.random.IntN(len(c.Sites)-2)
	switch event := c.random.IntN(7); {
	case event < 2:
		c.listed[site] = !c.listed[site]
		c.relist()
	case event < 4:
		c.cut[site] = !c.cut[site]
	case site == c.rogue.site:
	case event == 4:
		c.Stop(site)
	case event == 5 && c.Sites[site].End != nil:
		c.Sites[site].Flush()
	default:
		c.must(c.Start(site))
	}
}

// settle ends all trouble but the rogue. Every branch must then be up, and carry frames both ways.
func (c *churn) settle() {
	for site := 1; site < c.rogue.site; site++ {
		c.listed[site], c.cut[site] = true, false
		c.lines[site][0].Loss, c.lines[site][1].Loss = 0, 0
		if c.Sites[site].End == nil {
			c.must(c.Start(site))
		}
	}
	c.relist()
	c.wait(35 * time.Second) // an idle branch learns that it was removed from its keepalive
	lost := c.offered[steady] - c.arrived[steady]
	if c.Sites[0].Settings.WANRate < 0 { // others' queues can pass for the uplink's, for half a second
		lost -= min(int(c.peer("b1").Drops[dataplane.QueueDelay]), 3)
	}
	if lost != 0 {
		c.fail("the steady branch has lost %d of %d frames: %v here, %v there", c.offered[steady]-c.arrived[steady], c.offered[steady], c.peer("b1").Drops, c.Sites[steady].Stats().Drops)
	}
	clear(c.arrived)
	const frames = 40
	for n := range 2 * frames {
		for site := 1; site < c.rogue.site; site++ {
			ends, flow := [2]int{0, site}, traffic.Flow{Number: c.star.flows + n}
			c.offer(ends[n%2], ends[1-n%2], flow.Segment(nil, words[n/2*1000:][:1000]))
		}
		c.rogue.act()
		c.wait(20 * time.Millisecond)
	}
	c.wait(time.Second)
	for site := 1; site < c.rogue.site; site++ {
		if p := c.peer(fmt.Sprint("b", site)); p.State != dataplane.Up || c.arrived[site] != 2*frames {
			c.fail("at the end, branch %d is %s, and %d of %d frames have crossed: %v here, %v there", site, p.State, c.arrived[site], 2*frames, p.Drops, c.Sites[site].Stats().Drops)
		}
	}
}

func TestAHubKeepsItsBranchesApart(t *testing.T) {
	var mutex sync.Mutex
	var shared, recalled, refused, missing, rubbish uint64
	eachSeed(t, *seeds/2, func(seed uint64) {
		c := newChurn(t, seed)
		defer c.close()
		for step := 0; step < *frames/8 && c.fault == nil; step++ {
			c.step()
			if c.random.IntN(100) == 0 {
				c.disturb()
			}
		}
		c.settle()
		if c.fault != nil {
			t.Errorf("seed %d %v", seed, c.fault)
		}
		s := c.Sites[0].Stats()
		mutex.Lock()
		defer mutex.Unlock()
		shared += s.Hub.SharedBytes
		recalled += s.Disk.Saved
		refused += s.Routed.SourceNotAllowed
		missing += s.Drops[dataplane.MissingReference]
		rubbish += s.Drops[dataplane.MalformedRecord]
	})
	t.Logf("%d bytes shared, %d recalled; frames dropped: %d for their source, %d for missing bytes, %d as malformed", shared, recalled, refused, missing, rubbish)
	if *seeds >= defaultSeeds && min(shared, recalled, refused, missing, rubbish) == 0 {
		t.Error("the simulations did too little to prove anything")
	}
}
