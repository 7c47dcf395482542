package live

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

var satellite = testbed.Line{Delay: 300 * time.Millisecond, Rate: 20e6}

// accelerating returns the settings for a line, with wan-rate at 98% of it.
func accelerating(line testbed.Line, on string) []string {
	return append(pacedTo(fmt.Sprint(line.Rate/1000*98/100, "kbit")), "--set", "accelerate="+on, "--set", accelerateMemory)
}

func (l lab) useCongestionControl(name string) {
	for _, site := range l.Sites {
		l.in(site, "ip route replace 10.0.0.0/24 dev eth0 congctl "+name)
	}
}

// download returns the time from the first SYN to the last byte.
func (w *web) download(target string) time.Duration {
	w.Helper()
	client, start := w.client(true), time.Now()
	client.Timeout = 2 * time.Minute
	response, err := client.Get(urlOf(target))
	w.must(err)
	defer response.Body.Close()
	want := w.content(target)
	got := bytes.NewBuffer(make([]byte, 0, len(want)+bytes.MinRead))
	_, err = got.ReadFrom(response.Body)
	took := time.Since(start)
	if err != nil || !bytes.Equal(got.Bytes(), want) {
		w.Fatalf("%s brought %d bytes: %v", target, got.Len(), err)
	}
	return took
}

// BenchmarkAccelerateDownloads reports seconds for 100 kB, for 24 MiB of noise, and for the same again.
func BenchmarkAccelerateDownloads(b *testing.B) {
	const small, large = "/100000/a", "/25165824/a"
	for _, line := range []testbed.Line{satellite, longLine} {
		for _, c := range []struct {
			on, control string
			loss        float64
		}{{"off", "cubic", 0}, {"on", "cubic", 0}, {"on", "bbr", 0}, {"on", "cubic", 0.01}, {"on", "bbr", 0.01}} {
			b.Run(fmt.Sprintf("%v/%s/%s/%g%%", 2*line.Delay, c.on, c.control, 100*c.loss), func(b *testing.B) {
				line.Loss = c.loss
				w := serveWeb(overLine(b, line, accelerating(line, c.on)...))
				w.useCongestionControl(c.control)
				w.content(small)
				w.content(large)
				w.pingAcross("3") // which waits for ARP
				b.ReportMetric(w.download(small).Seconds(), "small-s")
				b.ReportMetric(w.download(large).Seconds(), "new-s")
				time.Sleep(4 * line.Delay)
				b.ReportMetric(w.download(large).Seconds(), "repeat-s")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// BenchmarkAccelerateOnVeth reports TCP's speed against that with accelerate=off, where the processor is the limit.
func BenchmarkAccelerateOnVeth(b *testing.B) {
	veth := testbed.Line{Rate: 10e9}
	labs := [2]lab{connected(b, accelerating(veth, "on")...), connected(b, accelerating(veth, "off")...)}
	var ratios []float64
	for round := range 9 {
		data := noise(uint64(round), 64<<20)
		_, on := labs[0].send(0, data)
		_, off := labs[1].send(0, data)
		ratios = append(ratios, off.Seconds()/on.Seconds())
	}
	b.ReportMetric(median(ratios), "of-off")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkAccelerateKeystrokes reports the median echo of 36 bytes, as ssh sends for a key, alone and beside a bulk transfer.
func BenchmarkAccelerateKeystrokes(b *testing.B) {
	for _, on := range []string{"off", "on"} {
		b.Run(on, func(b *testing.B) {
			l := overLine(b, longLine, accelerating(longLine, on)...)
			near, far, err := l.Dial(0, testbed.SiteAddress[1])
			l.must(err)
			defer near.Close()
			go func() { _, _ = io.Copy(far, struct{ io.Reader }{far}) }()
			echo := func() float64 {
				var times []float64
				for key := range slices.Chunk(noise(1, 36*41), 36) {
					start := time.Now()
					_, err := near.Write(key)
					l.must(err)
					_, err = io.ReadFull(near, key)
					l.must(err)
					times = append(times, 1e3*time.Since(start).Seconds())
				}
				return median(times)
			}
			b.ReportMetric(echo(), "ms-alone")
			l.loadTunnel()
			b.ReportMetric(echo(), "ms-beside-bulk")
			b.ReportMetric(0, "ns/op")
		})
	}
}
