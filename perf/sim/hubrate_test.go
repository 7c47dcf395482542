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
		pings := append(l.pings[site], time.Hour)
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
						slowest := 12 + 2*1514*8/float64(c.branches[i].Rate)*1e3 // a datagram or two on its own line
						if rates[i] < c.least[i] || rises[i] > slowest {
							t.Errorf("branch %d wants %v Mbit/s, and %.0f ms", 1+i, c.least[i], slowest)
						}
					}
				})
			}
		}
	}
}
