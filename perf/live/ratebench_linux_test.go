package live

import (
	"context"
	"io"
	"net"
	"regexp"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

// overLine is a tunnel across a line, between hosts that use cubic.
func overLine(t testing.TB, line testbed.Line, arguments ...string) lab {
	l := newLab(t, testbed.Options{Line: &line})
	l.connect(arguments...)
	return l
}

func pacedTo(rate string) []string { return []string{"--set", "wan-rate=" + rate} }

// load sends noise over a connection until the benchmark ends, and counts what arrives.
func (l lab) load(near, far net.Conn) *atomic.Int64 { return l.loadFrom(1000, near, far) }

func (l lab) loadFrom(seed uint64, near, far net.Conn) *atomic.Int64 {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	context.AfterFunc(ctx, func() { _, _ = near.Close(), far.Close() })
	l.Cleanup(cancel)
	go func() {
		for ; ctx.Err() == nil; seed++ {
			_, _ = near.Write(noise(seed, 1<<20)) // fails when it ends
		}
	}()
	var arrived atomic.Int64
	go func() {
		for ctx.Err() == nil {
			n, _ := io.CopyN(io.Discard, far, 16<<10)
			arrived.Add(n)
		}
	}()
	return &arrived
}

func (l lab) loadTunnel() *atomic.Int64 {
	near, far, err := l.Dial(0, testbed.SiteAddress[1])
	l.must(err)
	return l.load(near, far)
}

func (l lab) pingAcross(count string) { l.meanPingTo(testbed.SiteAddress[1], count) }

func (l lab) meanPingTo(address, count string) float64 {
	output := l.in(l.Sites[0], "ping -q -i 0.1 -c "+count+" "+address)
	mean, err := strconv.ParseFloat(regexp.MustCompile(`= [\d.]+/([\d.]+)`).FindStringSubmatch(output)[1], 64)
	l.must(err)
	return mean
}

// BenchmarkRateShares reports the tunnel's share beside a cubic flow between the two ends' own hosts.
func BenchmarkRateShares(b *testing.B) {
	l := overLine(b, longLine, pacedTo("auto")...)
	var listener net.Listener
	var near net.Conn
	l.must(l.Ends[1].Do(func() (err error) {
		listener, err = net.Listen("tcp", testbed.EndAddress[1]+":0")
		return err
	}))
	defer listener.Close()
	l.must(l.Ends[0].Do(func() (err error) {
		near, err = net.Dial("tcp", listener.Addr().String())
		return err
	}))
	far, err := listener.Accept()
	l.must(err)
	inside, outside := l.loadTunnel(), l.load(near, far)
	time.Sleep(30 * time.Second)
	b.ReportMetric(float64(inside.Load())/float64(inside.Load()+outside.Load()), "share")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkRatePartlyNew sends a known 32 MiB with every fourth 2 MiB new.
func BenchmarkRatePartlyNew(b *testing.B) {
	for _, rate := range []string{"unlimited", "49mbit", "auto"} {
		b.Run(rate, func(b *testing.B) {
			var wanBytes atomic.Int64
			line := longLine
			line.Tap = func(_ int, frame []byte) { wanBytes.Add(int64(len(frame))) }
			l := overLine(b, line, pacedTo(rate)...)
			file := noise(1, 32<<20)
			_, first := l.send(0, file)
			for at := 6 << 20; at < len(file); at += 8 << 20 {
				copy(file[at:], noise(uint64(at), 2<<20))
			}
			wanBytes.Store(0)
			_, took := l.send(0, file)
			b.ReportMetric(first.Seconds(), "new-s")
			b.ReportMetric(float64(wanBytes.Load())/float64(len(file)), "cost")
			b.ReportMetric(took.Seconds(), "s")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkRateOnASatellite sends 24 MiB over 600 ms and 20 Mbit/s.
func BenchmarkRateOnASatellite(b *testing.B) {
	for _, rate := range []string{"unlimited", "19.6mbit", "auto"} {
		b.Run(rate, func(b *testing.B) {
			l := overLine(b, testbed.Line{Delay: 300 * time.Millisecond, Rate: 20e6}, pacedTo(rate)...)
			_, took := l.send(0, noise(1, 24<<20))
			b.ReportMetric(took.Seconds(), "s")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkRateOnVeth reports TCP's speed with wan-rate=auto against unlimited, where the processor is the limit.
func BenchmarkRateOnVeth(b *testing.B) {
	labs := [2]lab{connected(b), connected(b, pacedTo("unlimited")...)}
	var ratios []float64
	for round := range 9 {
		data := noise(uint64(round), 64<<20)
		_, auto := labs[0].send(0, data)
		_, unlimited := labs[1].send(0, data)
		ratios = append(ratios, unlimited.Seconds()/auto.Seconds())
	}
	b.ReportMetric(ratios[0], "at-first")
	b.ReportMetric(median(ratios), "of-unlimited")
	b.ReportMetric(slices.Min(ratios), "worst")
	b.ReportMetric(0, "ns/op")
}
