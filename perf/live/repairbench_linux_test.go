package live

import (
	"encoding/binary"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

// lossy returns the long line with so much loss, and a count of the bytes that enter it either way.
func lossy(loss, burst float64) (testbed.Line, *atomic.Int64) {
	line, wanBytes := longLine, new(atomic.Int64)
	line.Loss, line.Burst = loss, burst
	line.Tap = func(_ int, frame []byte) { wanBytes.Add(int64(len(frame))) }
	return line, wanBytes
}

var lossyPaths = []struct{ loss, burst float64 }{{0, 1}, {0.01, 1}, {0.05, 1}, {0.02, 8}}

// BenchmarkRepairDownload sends 24 MiB of noise over 80 ms and 50 Mbit/s.
func BenchmarkRepairDownload(b *testing.B) {
	for _, rate := range []string{"49mbit", "auto"} {
		for _, path := range lossyPaths {
			b.Run(fmt.Sprintf("%s/%g%%x%g", rate, 100*path.loss, path.burst), func(b *testing.B) {
				line, wanBytes := lossy(path.loss, path.burst)
				l := overLine(b, line, pacedTo(rate)...)
				l.pingAcross("3") // which waits for ARP
				wanBytes.Store(0)
				file := noise(1, 24<<20)
				_, took := l.send(0, file)
				b.ReportMetric(8e-6*float64(len(file))/took.Seconds(), "Mbit/s")
				b.ReportMetric(float64(wanBytes.Load())/float64(len(file)), "cost")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// BenchmarkRepairOff reports the speed of ten seconds over the same lossy paths.
func BenchmarkRepairOff(b *testing.B) {
	const seconds = 10
	for _, path := range lossyPaths[1:] {
		b.Run(fmt.Sprintf("%g%%x%g", 100*path.loss, path.burst), func(b *testing.B) {
			line, _ := lossy(path.loss, path.burst)
			l := overLine(b, line, "--set", "wan-rate=49mbit", "--set", "repair=off")
			arrived := l.loadTunnel()
			time.Sleep(seconds * time.Second)
			b.ReportMetric(8e-6*float64(arrived.Load())/seconds, "Mbit/s")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// A playback is what became of a stream of UDP.
type playback struct {
	delays    []time.Duration // sorted
	reordered int
}

// play sends count datagrams from site 0, a gap apart.
func (l lab) play(count, size int, gap time.Duration) (p playback) {
	var in net.PacketConn
	var out net.Conn
	l.must(l.Sites[1].Do(func() (err error) {
		in, err = net.ListenPacket("udp", testbed.SiteAddress[1]+":0")
		return err
	}))
	defer in.Close()
	l.must(l.Sites[0].Do(func() (err error) {
		out, err = net.Dial("udp", in.LocalAddr().String())
		return err
	}))
	defer out.Close()
	start := time.Now()
	go func() {
		for i := range count {
			time.Sleep(time.Until(start.Add(time.Duration(i) * gap)))
			packet := noise(uint64(i), size)
			binary.BigEndian.PutUint64(packet, uint64(time.Since(start)))
			_, _ = out.Write(packet) // counts as lost
		}
	}()
	l.must(in.SetReadDeadline(start.Add(time.Duration(count)*gap + time.Second)))
	buffer := make([]byte, size)
	for newest := time.Duration(0); len(p.delays) < count; {
		if _, _, err := in.ReadFrom(buffer); err != nil {
			break
		}
		sent := time.Duration(binary.BigEndian.Uint64(buffer))
		p.delays = append(p.delays, time.Since(start)-sent)
		if sent < newest {
			p.reordered++
		}
		newest = max(newest, sent)
	}
	slices.Sort(p.delays)
	return p
}

func (p playback) quantile(q float64) time.Duration { return p.delays[int(q*float64(len(p.delays)))] }

// BenchmarkRepairRealTime plays 20 s of UDP at 5% loss. Delays are above the median of the same line without loss.
func BenchmarkRepairRealTime(b *testing.B) {
	for _, stream := range []struct {
		name string
		size int
		gap  time.Duration
	}{{"call", 172, 20 * time.Millisecond}, {"stream", 1200, 1920 * time.Microsecond}, {"full-frames", 1472, 2355 * time.Microsecond}} {
		b.Run(stream.name, func(b *testing.B) {
			clean := overLine(b, longLine, pacedTo("49mbit")...)
			clean.pingAcross("3")
			base := clean.play(200, stream.size, stream.gap).quantile(0.5)

			line, wanBytes := lossy(0.05, 1)
			l := overLine(b, line, pacedTo("49mbit")...)
			l.pingAcross("3")
			wanBytes.Store(0)
			count := int(20 * time.Second / stream.gap)
			p := l.play(count, stream.size, stream.gap)
			b.ReportMetric(100*float64(count-len(p.delays))/float64(count), "%-lost")
			b.ReportMetric(100*float64(p.reordered)/float64(count), "%-reordered")
			b.ReportMetric(1e3*(p.quantile(0.5)-base).Seconds(), "ms-median")
			b.ReportMetric(1e3*(p.quantile(0.99)-base).Seconds(), "ms-p99")
			b.ReportMetric(float64(wanBytes.Load())/float64(count*stream.size), "cost")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkRepairOverdriven sets wan-rate to twice the line's, and reports the speed with repair against that without.
func BenchmarkRepairOverdriven(b *testing.B) {
	var took [2]time.Duration
	for i, repair := range []string{"off", "auto"} {
		l := overLine(b, longLine, "--set", "wan-rate=100mbit", "--set", "repair="+repair)
		_, took[i] = l.send(0, noise(1, 96<<20))
		b.Log(repair, took[i], l.status(0).Warnings)
	}
	b.ReportMetric(took[0].Seconds()/took[1].Seconds(), "of-unrepaired")
	b.ReportMetric(0, "ns/op")
}
