package live

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

// plainAndAccelerated lays the same lines twice: with kernel bridges for ends, and with a tunnel that accelerates.
func plainAndAccelerated(b *testing.B, options testbed.Options) (labs [2]lab) {
	for i := range labs {
		labs[i] = newLab(b, options)
	}
	for _, end := range labs[0].Ends {
		labs[0].must(end.Bridge("lan", "wan"))
	}
	labs[1].connect(accelerating(*options.Line, "on")...)
	for _, l := range labs {
		l.pingAcross("2") // which waits for ARP
	}
	return labs
}

// reportAgainstPlain has both take turns at a download to site 0, timed from its SYN.
func reportAgainstPlain(b *testing.B, labs [2]lab, size, runs int) {
	var ratios, plain []float64
	for run := range runs {
		var took [2]float64
		for i, l := range labs {
			data, start := noise(uint64(1000+run+size), size), time.Now()
			near, far, err := l.Dial(0, testbed.SiteAddress[1])
			l.must(err)
			ctx, cancel := context.WithTimeout(b.Context(), 30*time.Second)
			_, err = testbed.Stream(ctx, far, near, io.Discard, data)
			cancel()
			if i > 0 || !errors.Is(err, context.DeadlineExceeded) { // the plain link's time is then only a lower bound
				l.must(err)
			}
			took[i] = time.Since(start).Seconds()
		}
		ratios, plain = append(ratios, took[0]/took[1]), append(plain, took[0])
	}
	b.ReportMetric(median(plain), "plain-s")
	b.ReportMetric(median(ratios), "of-plain")
	b.ReportMetric(slices.Min(ratios), "worst")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkAccelerateAwkwardHosts puts a line between one host and its end.
func BenchmarkAccelerateAwkwardHosts(b *testing.B) {
	const ms = time.Millisecond
	for _, c := range []struct {
		name string
		site int
		line testbed.Line
		sack string
		size int
	}{
		{"client-at-300ms", 0, testbed.Line{Delay: 150 * ms, Rate: 100e6}, "1", 700_000},
		{"client-at-300ms", 0, testbed.Line{Delay: 150 * ms, Rate: 100e6}, "1", 24 << 20},
		{"client-at-300ms-no-SACK", 0, testbed.Line{Delay: 150 * ms, Rate: 100e6}, "0", 3 << 20},
		{"client-at-300ms-narrow", 0, testbed.Line{Delay: 150 * ms, Rate: 10e6}, "1", 8 << 20},
		{"client-at-300ms-narrow-no-SACK", 0, testbed.Line{Delay: 150 * ms, Rate: 10e6}, "0", 2 << 20},
		{"client-at-30ms-no-SACK", 0, testbed.Line{Delay: 15 * ms, Rate: 20e6}, "0", 8 << 20},
		{"client-lossy", 0, testbed.Line{Delay: 15 * ms, Rate: 50e6, Loss: 0.01}, "1", 1 << 20},
		{"client-reordering", 0, testbed.Line{Delay: 15 * ms, Rate: 50e6, Reordering: 0.02}, "1", 8 << 20},
		{"client-jittery", 0, testbed.Line{Delay: 5 * ms, Rate: 30e6, Jitter: 40 * ms}, "1", 8 << 20},
		{"server-at-300ms-narrow", 1, testbed.Line{Delay: 150 * ms, Rate: 10e6}, "1", 8 << 20},
		{"server-at-300ms", 1, testbed.Line{Delay: 150 * ms, Rate: 100e6}, "1", 24 << 20},
	} {
		b.Run(fmt.Sprint(c.name, "/", c.size), func(b *testing.B) {
			options := testbed.Options{Line: &longLine}
			options.SiteLines[c.site] = &c.line
			labs := plainAndAccelerated(b, options)
			for _, l := range labs {
				l.must(l.Sites[c.site].Sysctl("ipv4/tcp_sack", c.sack))
			}
			reportAgainstPlain(b, labs, c.size, 3)
		})
	}
}

// BenchmarkAccelerateBesideStalledReaders begins its downloads once 200 readers have had time to fill their buffers.
func BenchmarkAccelerateBesideStalledReaders(b *testing.B) {
	labs := plainAndAccelerated(b, testbed.Options{Line: &longLine})
	for _, l := range labs {
		l.stall(200)
		time.Sleep(8 * time.Second)
	}
	b.ReportMetric(float64(labs[1].status(0).WAN.RxBytes)/1e6, "MB-for-stalled")
	b.ReportMetric(float64(labs[0].Ends[0].Counters("wan").RxBytes)/1e6, "plain-MB")
	reportAgainstPlain(b, labs, 8<<20, 3)
}
