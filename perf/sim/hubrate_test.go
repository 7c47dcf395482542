package sim

import (
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/perf/internal/line"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

// A busyStar has downloads from its hub, and pings to each of its branches.
type busyStar struct {
	*star
	downloads []*download // by their flows' numbers
	arrived   []int       // bytes, at each site
	pings     [][]time.Duration
	ping      traffic.Flow
}

func newBusyStar(s *star) *busyStar {
	l := &busyStar{star: s, arrived: make([]int, len(s.Sites)), pings: make([][]time.Duration, len(s.Sites))}
	for site := range s.Sites {
		s.Sites[site].Receive = func(frame []byte) { l.take(site, frame) }
	}
	return l
}

func (l *busyStar) download(site, connections int) {
	for range connections {
		l.downloads = append(l.downloads, newDownload(len(l.downloads), func(way int, frame []byte) {
			ends := [2]int{0, site}
			l.Send(ends[way], pair.Address(frame, ends[way], ends[1-way]))
		}))
	}
}

func (l *busyStar) take(site int, frame []byte) {
	f := packet.Describe(frame)
	payload := frame[f.Payload:]
	if f.Protocol == packet.UDP {
		l.pings[site] = append(l.pings[site], l.Now-time.Duration(binary.BigEndian.Uint64(payload)))
		return
	}
	l.arrived[site] += len(payload)
	if _, port := f.Ports(frame); l.downloads[port-1024] != nil {
		l.downloads[port-1024].take(l.Now, 1-min(site, 1), payload)
	}
}

// run returns each branch's Mbit/s, and by how many milliseconds its median ping was slower on the way there than its line.
func (l *busyStar) run(span time.Duration) (rates, rises []float64) {
	clear(l.arrived)
	clear(l.pings)
	for tick, end := 0, l.Now+span; l.Now < end; tick++ {
		for _, d := range l.downloads {
			if d != nil {
				d.transmit(l.Now)
			}
		}
		for site := 1; site < len(l.Sites); site++ {
			if (tick+7*site)%100 == 0 {
				l.Send(0, pair.Address(l.ping.Datagram(nil, binary.BigEndian.AppendUint64(nil, uint64(l.Now))), 0, site))
			}
		}
		l.wait(time.Millisecond)
	}
	for site := 1; site < len(l.Sites); site++ {
		pings := slices.Concat(l.pings[site], []time.Duration{time.Hour})
		slices.Sort(pings)
		rates = append(rates, 8e-6*float64(l.arrived[site])/span.Seconds())
		rises = append(rises, 1e3*(pings[len(pings)/2]-l.lines[site][0].Delay).Seconds())
	}
	return rates, rises
}

func branchLines(delay time.Duration, mbits ...int) (lines []line.Line) {
	for _, rate := range mbits {
		lines = append(lines, line.Line{Rate: rate * 1e6, BackRate: 100e6, Delay: delay})
	}
	return lines
}

func TestBranchesShareTheUplinkEvenly(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		name        string
		uplink      int
		branches    []line.Line
		connections []int
		least       []float64 // Mbit/s
	}{
		{"alike", 30, branchLines(20*ms, 100, 100, 100), []int{1, 1, 8}, []float64{8, 8, 8}},
		{"short", 30, branchLines(ms/10, 100, 100, 100), []int{1, 1, 8}, []float64{8, 8, 8}},
		{"one is slow", 30, branchLines(20*ms, 100, 2, 100), []int{1, 1, 8}, []float64{11.5, 1.5, 11.5}},
		{"near and far", 30, slices.Concat(branchLines(5*ms, 100), branchLines(100*ms, 100), branchLines(20*ms, 100)), []int{8, 2, 1}, []float64{8, 8, 8}},
		{"all are slow", 1000, branchLines(20*ms, 5, 20, 50), []int{2, 2, 2}, []float64{4.2, 17, 42}},
		{"a dozen", 60, branchLines(20*ms, slices.Repeat([]int{100}, 12)...), slices.Repeat([]int{1, 4}, 6), slices.Repeat([]float64{4}, 12)},
	} {
		for _, setting := range []string{fmt.Sprintf("wan-rate=%dmbit", c.uplink), "wan-rate=auto"} {
			for _, workers := range []int{1, 2} {
				t.Run(fmt.Sprint(c.name, ",", setting, ",", workers), func(t *testing.T) {
					t.Parallel()
					s := newStar(t, 1, line.Line{Rate: c.uplink * 1e6}, c.branches, "compress=fast")
					defer s.Close()
					s.must(s.Sites[0].Settings.Assign(setting, fmt.Sprint("workers=", workers)))
					s.must(s.Connect())
					l := newBusyStar(s)
					for i, connections := range c.connections {
						l.download(1+i, connections)
						l.run(300 * ms)
					}
					l.run(3 * time.Second)
					rates, rises := l.run(8 * time.Second)
					t.Logf("%.1f Mbit/s, pings %.1f ms slower", rates, rises)
					for i := range rates {
						slowest := 11.6 + 3*1514*8/float64(c.branches[i].Rate)*1e3 // and a few datagrams on its own line
						if rates[i] < c.least[i] || rises[i] > slowest {
							t.Errorf("branch %d wants %v Mbit/s, and %.0f ms", 1+i, c.least[i], slowest)
						}
					}
				})
			}
		}
	}
}

func TestAHubHoldsItsOwnAgainstOtherTraffic(t *testing.T) {
	const stranger = 4
	s := newStar(t, 1, line.Line{Rate: 30e6}, branchLines(20*time.Millisecond, 100, 100, 100, 100), "compress=fast")
	defer s.Close()
	s.must(s.Connect())
	s.Stop(stranger)
	l := newBusyStar(s)
	for site := 1; site < stranger; site++ {
		l.download(site, 1)
	}
	l.run(3 * time.Second)

	const ack = 0xac // in place of a MAC address
	other := newDownload(99, func(way int, frame []byte) {
		frame[0] = ack * byte(way)
		if way == 0 {
			s.carry(0, stranger, frame)
		} else {
			s.Deliver(stranger, 20*time.Millisecond, frame)
		}
	})
	stopped := false
	s.Foreign = func(_ int, frame []byte) {
		if f := packet.Describe(frame); f.Protocol == packet.TCP && !stopped {
			other.take(s.Now, int(frame[0]/ack), frame[f.Payload:])
		}
	}
	other.transmit(s.Now)
	l.run(5 * time.Second)
	beside, _ := l.run(15 * time.Second)
	stopped = true
	l.run(8 * time.Second)
	after, rises := l.run(5 * time.Second)
	t.Logf("%.1f Mbit/s beside it, %.1f after it with pings %.1f ms slower", beside, after, rises)
	if slices.Min(beside[:3]) < 3.5 || slices.Min(after[:3]) < 8 || slices.Max(rises[:3]) > 12 {
		t.Error("want 3.5 each beside it, and 8 with 12 ms after it")
	}
}

func TestAPeerCanHaveARateOfItsOwn(t *testing.T) {
	s := newStar(t, 1, line.Line{Rate: 100e6}, branchLines(10*time.Millisecond, 100, 100), "compress=fast")
	defer s.Close()
	s.must(s.Sites[0].Settings.Assign("wan-rate=30mbit"))
	s.must(s.List(func(site int) (string, bool) { return map[int]string{1: "# refrain: wan-rate = 4mbit\n"}[site], true }))
	s.must(s.Connect())
	l := newBusyStar(s)
	l.download(1, 4)
	l.download(2, 1)
	l.run(2 * time.Second)
	if rates, _ := l.run(3 * time.Second); rates[0] < 3.5 || rates[0] > 4 || rates[1] < 23 || rates[1] > 26 {
		t.Errorf("%.1f Mbit/s", rates)
	}
}

// Two slow branches look like a slow uplink for a moment, and two that are alike for good.
func TestSlowBranchesDoNotHoldANewcomerBack(t *testing.T) {
	var rates [2]float64
	for run, others := range []int{0, 2} {
		s := newStar(t, 1, wide, branchLines(20*time.Millisecond, 2, 2, 100), "compress=fast")
		defer s.Close()
		s.must(s.Connect())
		l := newBusyStar(s)
		for site := 1; site <= others; site++ {
			l.download(site, 2)
		}
		l.run(4 * time.Second)
		l.download(3, 1)
		all, _ := l.run(time.Second)
		rates[run] = all[2]
	}
	if rates[1] < 0.85*rates[0] {
		t.Errorf("in its first second it gets %.1f Mbit/s, and %.1f alone", rates[1], rates[0])
	}
}
