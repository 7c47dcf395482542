package live

import (
	"bytes"
	"sync"
	"testing"
	"time"
)

const labelledSize = 12_000_000

// withEachControl runs a benchmark for each congestion control that servers commonly have.
func withEachControl(b *testing.B, measure func(b *testing.B, use func(*row))) {
	for _, name := range []string{"cubic", "bbr"} {
		b.Run(name, func(b *testing.B) {
			measure(b, func(r *row) { r.in(r.Sites[1], "ip route replace 10.0.0.0/24 dev eth0 congctl "+name) })
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkLabelsRepeat fetches 12 MB over 80 ms and 50 Mbit/s; then again; and then a file whose first half is known.
func BenchmarkLabelsRepeat(b *testing.B) {
	withEachControl(b, func(b *testing.B, use func(*row)) {
		r := newRow(b, longLine, 1, false)
		use(r)
		r.bridges(asRouter, asSender)
		file := r.publish("file", 1, labelledSize)
		_, first := r.download(file)
		var costs, times []float64
		for range 5 {
			cost, took := r.download(file)
			costs, times = append(costs, cost), append(times, took.Seconds())
		}
		b.ReportMetric(float64(r.logged("file", file)), "logged-in-full")
		file = r.publish("file", 2, labelledSize)
		r.fetch(r.client(true), urlOf("/file"), file, 0, len(file)/2)
		_, half := r.download(file)
		b.ReportMetric(first.Seconds(), "first-s")
		b.ReportMetric(median(times), "repeat-s")
		b.ReportMetric(100*median(costs), "repeat-WAN-%")
		b.ReportMetric(half.Seconds(), "half-known-s")
	})
}

// BenchmarkLabelsLive has eight clients join 4 Mbit/s a second apart: at the live edge, and from the start of a file that nginx paces.
func BenchmarkLabelsLive(b *testing.B) {
	r := newRow(b, longLine, 1, false)
	r.bridges(asRouter, asSender)
	b.ReportMetric(r.watchStream(8, time.Second, 1316), "streams-live")
	file := r.publish("film", 1, 6_000_000)
	before := r.wanBytes.Load()
	var watching sync.WaitGroup
	for range 8 {
		client := r.client(true)
		watching.Go(func() {
			if got, _, err := r.try(client, urlOf("/slow/film")); err != nil || !bytes.Equal(got, file) {
				b.Errorf("%d bytes came, and not all the right ones: %v", len(got), err)
			}
		})
		time.Sleep(time.Second)
	}
	watching.Wait()
	b.ReportMetric(float64(r.wanBytes.Load()-before)/float64(len(file)), "streams-from-nginx")
	b.ReportMetric(0, "ns/op")
}

func BenchmarkLabelsChain(b *testing.B) {
	gotTwice, sentTwice, took := crossChain(b, longLine, labelledSize/6)
	b.ReportMetric(float64(gotTwice), "B-got-twice")
	b.ReportMetric(float64(sentTwice), "B-sent-twice")
	b.ReportMetric(took.Seconds(), "s")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkLabelsUnhelped reports the speed of a new file on each path, against that through two plain bridges.
func BenchmarkLabelsUnhelped(b *testing.B) {
	withEachControl(b, func(b *testing.B, use func(*row)) {
		seconds := func(tap func(int, []byte), near, far []string) float64 {
			line := longLine
			line.Tap = tap
			r := newRow(b, line, 1, false)
			use(r)
			r.bridges(near, far)
			defer r.stop(0)
			defer r.stop(1)
			var times []float64
			for version := range uint64(3) {
				_, took := r.download(r.publish("file", version, labelledSize))
				times = append(times, took.Seconds())
			}
			return median(times)
		}
		plain := seconds(nil, nil, nil)
		b.ReportMetric(plain, "plain-s")
		b.ReportMetric(plain/seconds(nil, asRouter, asSender), "router")
		for _, path := range hardPaths {
			b.ReportMetric(plain/seconds(path.tap, path.router, asSender), path.name)
		}
	})
}
