package live

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/pair"
	"refrain/perf/internal/testbed"
)

// answering returns which of the simulated branches up to last answer a ping from the hub, in three tries.
func (s *star) answering(last int) []bool {
	var conn net.PacketConn
	s.must(s.host(0).Do(func() (err error) {
		conn, err = net.ListenPacket("ip4:icmp", pair.TunnelAddress(0).String())
		return err
	}))
	defer conn.Close()
	answered := make([]bool, last+1)
	request, reply := []byte{8, 0, 0xf7, 0xff, 0, 0, 0, 0}, make([]byte, 100)
	collect := func(span time.Duration) {
		s.must(conn.SetReadDeadline(time.Now().Add(span)))
		for {
			_, from, err := conn.ReadFrom(reply)
			if err != nil {
				return
			}
			if site := int(binary.BigEndian.Uint16(from.(*net.IPAddr).IP.To4()[2:])) - 1; site <= last && reply[0] == 0 {
				answered[site] = true
			}
		}
	}
	for try := 0; try < 3 && slices.Contains(answered[1:], false); try++ {
		for site := 1; site <= last; site++ {
			if !answered[site] {
				_, _ = conn.WriteTo(request, &net.IPAddr{IP: pair.TunnelAddress(site).AsSlice()}) // then it does not answer
			}
			if site%50 == 0 {
				collect(10 * time.Millisecond)
			}
		}
		collect(300 * time.Millisecond)
	}
	return answered
}

// BenchmarkHubIdle has a hub with no settings and simulated branches. It is idle for a minute, and is then restarted in both ways.
func BenchmarkHubIdle(b *testing.B) {
	for _, branches := range []int{10, 100, 1000} {
		b.Run(fmt.Sprint(branches), func(b *testing.B) {
			s := newStar(b, nil)
			start := func() { s.must(s.Start(0, s.Command(0))) }
			s.list(0)
			start()
			s.awaitState(0, "waiting")
			time.Sleep(2 * time.Second)
			empty, _, _ := s.usage(0)
			s.stop(0)
			s.list(branches)
			start()
			for site := 1; site <= branches; site++ {
				s.call(site)
			}
			allAnswer := func() bool { return s.peersUp() == branches && !slices.Contains(s.answering(branches)[1:], false) }
			s.await("all answer", allAnswer)
			time.Sleep(10 * time.Second)
			_, _, before := s.usage(0)
			time.Sleep(time.Minute)
			resident, _, after := s.usage(0)
			b.ReportMetric(float64(resident)/1024, "MiB")
			b.ReportMetric(float64(resident-empty)/float64(branches), "KiB-each")
			b.ReportMetric(float64(after-before)/60, "%-of-a-core")
			for unit, signal := range map[string]syscall.Signal{"s-after-kill": syscall.SIGKILL, "s-after-stop": syscall.SIGTERM} {
				_ = s.Daemons[0].Stop(signal) // it is gone either way
				start()
				b.ReportMetric(s.await("all are back", allAnswer).Seconds(), unit)
				time.Sleep(5 * time.Second)
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkHubStore sends one file to six branches, twice. The first copies are compared with one over a tunnel of two ends.
func BenchmarkHubStore(b *testing.B) {
	const branches = 6
	data, arguments := noise(1, 30e6), []string{"--set", "store-size=64MiB"}
	costs := func(s *star, branches int) (list []float64) {
		for site := 1; site <= branches; site++ {
			list = append(list, s.transfer(0, site, data))
		}
		return list
	}
	var stars [2]*star
	for i, n := range []int{1, branches} {
		stars[i] = newStar(b, nil)
		stars[i].in(stars[i].host(0), "ethtool -K wan tx-udp-segmentation off") // so that every header is counted
		stars[i].run(n, arguments...)
	}
	alone := costs(stars[0], 1)[0]
	first, again := costs(stars[1], branches), costs(stars[1], branches)
	b.ReportMetric(alone, "alone")
	b.ReportMetric(median(first), "first")
	b.ReportMetric(slices.Max(first), "worst-first")
	b.ReportMetric(median(again), "again")
	b.ReportMetric(slices.Max(again), "worst-again")
	b.ReportMetric(stars[1].peakResident(0), "hub-MiB")
	b.ReportMetric(0, "ns/op")
}

func (s *star) meanPing(site, count int) float64 {
	return s.between(0, site).meanPingTo(pair.TunnelAddress(site).String(), fmt.Sprint(count))
}

// BenchmarkHubUplink has three branches download over 30 Mbit/s and 40 ms, the last with eight connections.
// A slow one has a line of 2 Mbit/s. The fourth is idle.
func BenchmarkHubUplink(b *testing.B) {
	for _, rate := range []string{"29mbit", "auto"} {
		for _, kind := range []string{"equal", "slow"} {
			b.Run(rate+"/"+kind, func(b *testing.B) {
				s := newStar(b, &testbed.Line{Rate: 30e6, Delay: 20 * time.Millisecond})
				s.run(4)
				s.set(0, "wan-rate="+rate)
				if kind == "slow" {
					s.in(s.internet, "tc qdisc add dev to102 root tbf rate 2mbit burst 4k latency 100ms")
				}
				idle := s.meanPing(1, 10)
				var counts [4][]*atomic.Int64
				for _, site := range []int{1, 2, 3, 3, 3, 3, 3, 3, 3, 3} {
					near, far, err := s.between(0, site).Dial(0, pair.TunnelAddress(site).String())
					s.must(err)
					counts[site] = append(counts[site], s.loadFrom(rand.Uint64(), near, far))
				}
				time.Sleep(6 * time.Second)
				for _, count := range slices.Concat(counts[:]...) {
					count.Store(0)
				}
				began := time.Now()
				b.ReportMetric(s.meanPing(1, 80)-idle, "ms-busy-branch")
				b.ReportMetric(s.meanPing(4, 40)-idle, "ms-idle-branch")
				for site := 1; site <= 3; site++ {
					var bytes int64
					for _, count := range counts[site] {
						bytes += count.Load()
					}
					b.ReportMetric(8*float64(bytes)/time.Since(began).Seconds()/1e6, fmt.Sprint("Mbit/s-", site))
				}
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// BenchmarkHubRemoval reports how long a peer that is taken out of a file of a thousand still answers, and what another loses.
func BenchmarkHubRemoval(b *testing.B) {
	const branches = 1000
	s := newStar(b, nil)
	s.run(2)
	for site := 3; site <= branches; site++ {
		s.call(site)
	}
	var times []float64
	lost := s.converse(1)
	for range 5 {
		s.list(branches)
		s.reload(0)
		s.awaitPing(2, 0)
		s.await("all are up", func() bool { return s.peersUp() == branches })
		s.list(branches, 2)
		began := time.Now()
		s.must(s.Daemons[0].Process.Signal(syscall.SIGHUP))
		answered := began
		for s.pings(2, 0) {
			answered = time.Now()
		}
		times = append(times, answered.Sub(began).Seconds())
	}
	b.ReportMetric(median(times), "s")
	b.ReportMetric(slices.Max(times), "worst-s")
	b.ReportMetric(float64(lost()), "lost")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkHubBusy has real branches download new bytes as fast as they can. All share the cores, so the hub's speed is
// what it has encoded for each second of its own processor time, the kernel's included. The hubs take turns.
func BenchmarkHubBusy(b *testing.B) {
	counts := []int{1, 10} // a hundred processes would leave two cores no time for the hub
	var stars []*star
	for _, branches := range counts {
		s := newStar(b, nil)
		s.run(branches, "--set", "store-size=16MiB")
		stars = append(stars, s)
	}
	data := noise(1, 1<<30)
	speeds := make([][]float64, len(counts))
	for turn := range 1 + *linkRuns {
		for i, s := range stars {
			_, _, before := s.usage(0)
			var running sync.WaitGroup
			site := 0
			for part := range slices.Chunk(data, len(data)/counts[i]+1) {
				site++
				near, far, err := s.between(0, site).Dial(0, pair.TunnelAddress(site).String())
				s.must(err)
				running.Go(func() {
					if _, err := testbed.Stream(b.Context(), near, far, io.Discard, part); err != nil {
						b.Error(err)
					}
				})
			}
			running.Wait()
			_, _, after := s.usage(0)
			s.must(s.Daemons[0].Flush(b.Context())) // so that the next turn is new too
			if turn > 0 {                           // in which the stores take their memory
				speeds[i] = append(speeds[i], 8*float64(len(data))/1e9/(float64(after-before)/100))
			}
			time.Sleep(2 * time.Second)
		}
	}
	b.ReportMetric(median(speeds[0]), "Gbit/s-of-one")
	for i := 1; i < len(counts); i++ {
		for turn := range speeds[i] {
			speeds[i][turn] /= speeds[0][turn]
		}
		b.ReportMetric(median(speeds[i]), fmt.Sprint("ratio-", counts[i]))
		b.ReportMetric(slices.Min(speeds[i]), fmt.Sprint("worst-", counts[i]))
	}
	b.ReportMetric(stars[len(stars)-1].peakResident(0), "MiB")
	b.ReportMetric(0, "ns/op")
}
