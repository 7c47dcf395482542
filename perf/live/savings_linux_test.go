package live

import (
	"bytes"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"refrain/perf/analyze"
	"refrain/perf/internal/capture"
	"refrain/perf/internal/testbed"
)

func (l lab) wanBytes() uint64 {
	if l.Line != nil {
		return l.Router.Counters("near").RxBytes + l.Router.Counters("far").RxBytes
	}
	return l.Router.Counters("to0").RxBytes + l.Router.Counters("to1").RxBytes
}

func TestAnalysisAgreesWithTheRouter(t *testing.T) {
	t.Parallel()
	l := connected(t, "--set", "flush-delay=20ms")
	input := filepath.Join(t.TempDir(), "input")
	l.must(os.WriteFile(input, append(bytes.Repeat(noise(1, 3<<20), 3), noise(2, 3<<20)...), 0o600))
	report, err := analyze.Run(t.Context(), analyze.Options{Inputs: []string{input}})
	l.must(err)
	out, err := l.Sites[0].Raw("eth0", 0)
	l.must(err)
	defer out.Close()

	before, arrived := l.wanBytes(), l.Sites[1].Counters("eth0").RxPackets
	_, err = (&capture.Source{Paths: []string{input}}).Play(t.Context(), func(f capture.Frame) {
		l.must(out.Send(f.Data))
		arrived++
		if arrived%256 == 0 {
			l.await("the frames arrive", func() bool { return l.Sites[1].Counters("eth0").RxPackets >= arrived })
		}
	})
	l.must(err)
	l.eventually("the frames arrive", func() bool { return l.Sites[1].Counters("eth0").RxPackets >= arrived })
	if live := 100 - 100*float64(l.wanBytes()-before)/float64(report.FrameBytes); math.Abs(live-report.WireSavedPercent) > 2 {
		t.Errorf("the router saw %.1f%% saved, and the analysis %.1f%%", live, report.WireSavedPercent)
	}
}

func slowLab(t testing.TB) lab {
	l := connected(t, "--set", "wan-rate=100mbit")
	for _, port := range []string{"to0", "to1"} {
		l.in(l.Router, "tc qdisc add dev "+port+" root tbf rate 100mbit burst 64kb latency 100ms")
	}
	return l
}

func TestPacingKeepsTheQueueOnOurSide(t *testing.T) {
	t.Parallel()
	l := slowLab(t)
	l.repeatIsCheap(0, 0.1)
	if shaper := l.in(l.Router, "tc -s qdisc show dev to1"); !regexp.MustCompile(`dropped 0,`).MatchString(shaper) {
		t.Error(shaper)
	}
}

// BenchmarkSlowLink downloads 48 MiB twice through 100 Mbit/s, and pings beside the first download.
func BenchmarkSlowLink(b *testing.B) {
	l := slowLab(b)
	data := noise(1, 48<<20)
	pinged := make(chan string)
	go func() {
		output, _ := l.Sites[0].Run("ping", "-q", "-i", "0.05", "-w", "4", testbed.SiteAddress[1])
		pinged <- output
	}()
	_, first := l.send(0, data)
	for i, figure := range regexp.MustCompile(`= [\d.]+/([\d.]+)/([\d.]+)`).FindStringSubmatch(<-pinged)[1:] {
		value, _ := strconv.ParseFloat(figure, 64)
		b.ReportMetric(value, []string{"mean-ping-ms", "worst-ping-ms"}[i])
	}
	_, again := l.send(0, data)
	b.ReportMetric(float64(8*len(data))/float64(first/time.Microsecond), "first-Mbit/s")
	b.ReportMetric(float64(first)/float64(again), "repeat-speedup")
	b.ReportMetric(0, "ns/op")
}
