package live

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"refrain/internal/human"
)

func TestWorkersShedOnlyWithAutotune(t *testing.T) {
	l := connected(t, "--set", "compress=best", "--set", "period=8", "--set", "autotune=off")
	l.flood(time.Second)
	if status := l.status(0); status.ShedPercent > 0 {
		t.Errorf("%v%% got less effort with autotune=off", status.ShedPercent)
	}
	l.set(0, "autotune=on")
	l.flood(time.Second)
	l.eventually("status tells of it", func() bool {
		text, _, _ := l.cli(0, "status")
		return strings.Contains(text, "less effort")
	})
	l.eventually("the frames add up", l.balanced)
	l.eventually("nothing is shed", func() bool { return !strings.Contains(fmt.Sprint(l.status(0).Warnings), "overloaded") })
	l.repeatIsCheap(0, 0.15)
}

// BenchmarkOverload offers more new text than a worker can search. It reports
// what gets through with autotune off and on, against full bypass.
func BenchmarkOverload(b *testing.B) {
	l := connected(b, "--set", "compress=best")
	through := func(pairs ...string) float64 {
		l.set(0, pairs...)
		before := l.status(1).LAN.TxFrames
		l.flood(4 * time.Second)
		return float64(l.status(1).LAN.TxFrames - before)
	}
	bypass := through("autotune=off", "bypass-below=65535")
	b.ReportMetric(through("bypass-below=default")/bypass, "untuned/bypass")
	b.ReportMetric(through("autotune=on")/bypass, "tuned/bypass")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkBurst has tcpreplay send site.pcap, from the folder that TRACES names, at 900 Mbit/s.
func BenchmarkBurst(b *testing.B) {
	trace := filepath.Join(os.Getenv("TRACES"), "site.pcap")
	if _, err := os.Stat(trace); err != nil {
		b.Skip(err)
	}
	for _, setting := range []string{"bypass-below=65535", "autotune=off", "autotune=on"} {
		b.Run(setting, func(b *testing.B) {
			l := connected(b, "--set", "compress=best", "--set", "mac-learning=off", "--set", setting)
			l.awaitTraffic("the start")
			l.in(l.Sites[0], "tcpreplay --quiet --preload-pcap --intf1 eth0 --mbps 900 --timer nano "+trace)
			l.await("the frames add up", l.balanced)
			near, far := l.status(0), l.status(1)
			b.ReportMetric(human.Saved(near.LAN.RxFrames, far.LAN.TxFrames), "%lost")
			b.ReportMetric(human.Saved(far.LAN.TxBytes, near.WAN.TxBytes), "%saved")
			b.ReportMetric(0, "ns/op")
		})
	}
}
