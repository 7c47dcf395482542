package live

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// newFarWeb has a line in place of the kernel's bridge.
func newFarWeb(t testing.TB, line testbed.Line) *web {
	l := newLab(t, testbed.Options{Bridges: true})
	l.in(l.Sites[1], "ethtool -K eth0 tx off tso off gso off")
	stop, err := l.Ends[1].Connect(line, "wan", "lan")
	l.must(err)
	t.Cleanup(stop)
	w := serveWeb(l)
	w.startBridge()
	return w
}

func (w *web) seconds(client *http.Client, target string) float64 {
	start := time.Now()
	response, err := client.Get(urlOf(target))
	w.must(err)
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	w.must(err)
	return time.Since(start).Seconds()
}

func TestAMissIsForwardedFrameForFrame(t *testing.T) {
	t.Parallel()
	var mutex sync.Mutex
	var line [2][]string
	w := newFarWeb(t, testbed.Line{Rate: 1e9, Tap: func(port int, frame []byte) {
		mutex.Lock()
		defer mutex.Unlock()
		if frame[12] == 8 && frame[13] == 0 && frame[23] == syscall.IPPROTO_TCP {
			line[port] = append(line[port], string(frame))
		}
	}})
	w.in(w.Sites[0], "ethtool -K eth0 tx off")
	tap, err := w.Sites[0].Raw("eth0", 300*time.Millisecond)
	w.must(err)
	defer tap.Close()
	before := w.status(0)
	w.get(w.client(true), "/300000/new")
	var arrived []string
	for frame := tap.Receive(); frame != nil; frame = tap.Receive() {
		if frame[12] == 8 && frame[13] == 0 && frame[23] == syscall.IPPROTO_TCP {
			arrived = append(arrived, string(frame))
		}
	}
	after := w.status(0)
	mutex.Lock()
	defer mutex.Unlock()
	if !slices.Equal(arrived, line[1]) || after.LAN.RxBytes-before.LAN.RxBytes != after.WAN.TxBytes-before.WAN.TxBytes || after.Cache.Stored != 1 {
		t.Errorf("the origin has sent %d frames, and %d arrived; %+v", len(line[1]), len(arrived), after.Cache)
	}
}

// BenchmarkCacheOnALongLink fetches 8 MB over 80 ms and 50 Mbit/s, and then again.
func BenchmarkCacheOnALongLink(b *testing.B) {
	var wanBytes atomic.Int64
	w := newFarWeb(b, testbed.Line{Delay: 40 * time.Millisecond, Rate: 50e6, Tap: func(_ int, frame []byte) { wanBytes.Add(int64(len(frame))) }})
	client := w.client(true)
	b.ReportMetric(w.seconds(client, "/8000000/file"), "first-s")
	var took, cost []float64
	for range 5 {
		time.Sleep(300 * time.Millisecond)
		wanBytes.Store(0)
		took = append(took, w.seconds(client, "/8000000/file"))
		time.Sleep(300 * time.Millisecond)
		cost = append(cost, float64(wanBytes.Load()))
	}
	b.ReportMetric(median(took), "repeat-s")
	b.ReportMetric(median(cost), "repeat-WAN-bytes")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkCacheAgainstABridge has a bridge with a cache and one without take turns.
func BenchmarkCacheAgainstABridge(b *testing.B) {
	w := newWeb(b, testbed.Options{})
	stalled := newWeb(b, testbed.Options{})
	plain := newWeb(b, testbed.Options{}, "--set", "cache-dir=")
	const large = "/100000000/"
	w.hit(w.client(true), large+"hit")
	stalled.stallDisk()
	full := newCrampedWeb(b)
	var added, hits, storing, stalling, filling []float64
	for n := range 1000 {
		target := fmt.Sprint("/1000/", n)
		added = append(added, 1e6*(w.seconds(w.client(true), target)-plain.seconds(plain.client(true), target)))
		time.Sleep(time.Millisecond)
	}
	// These come before any storing, whose writing back would fall into their time.
	for n := range 31 {
		target := fmt.Sprint(large, n)
		stalling = append(stalling, plain.seconds(plain.client(true), target)/stalled.seconds(stalled.client(true), target))
		filling = append(filling, plain.seconds(plain.client(true), target)/full.seconds(full.client(true), target))
	}
	for n := range 9 {
		target := fmt.Sprint(large, n)
		forwarding := plain.seconds(plain.client(true), target)
		hits = append(hits, forwarding/w.seconds(w.client(true), large+"hit"))
		storing = append(storing, forwarding/w.seconds(w.client(true), target))
	}
	b.ReportMetric(median(added), "µs-added-to-a-miss")
	b.ReportMetric(median(hits), "hits/forwarding")
	b.ReportMetric(median(storing), "storing/forwarding")
	b.ReportMetric(median(stalling), "stalled/forwarding")
	b.ReportMetric(median(filling), "full/forwarding")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkCacheMemory has 10,000 clients each start a hit and read none of it.
func BenchmarkCacheMemory(b *testing.B) {
	const clients, target = 10_000, "/1000000/file"
	w := newWeb(b, testbed.Options{})
	w.must(w.Sites[0].Sysctl("ipv4/tcp_rmem", "4096 8192 8192"))
	w.hit(w.client(true), target)
	idle, _, _ := w.usage(0)
	for range clients {
		conn, err := w.dial(testbed.SiteAddress[1] + ":80")
		w.must(err)
		defer conn.Close()
		fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", target, testbed.SiteAddress[1])
		_, err = conn.Read(make([]byte, 1))
		w.must(err)
	}
	time.Sleep(time.Second)
	resident, _, _ := w.usage(0)
	b.ReportMetric(float64(w.cache().Hits), "hits")
	b.ReportMetric(float64(idle>>10), "idle-MiB")
	b.ReportMetric(float64(resident>>10), "resident-MiB")
	b.ReportMetric(w.seconds(w.client(true), target), "one-more-s")
	b.ReportMetric(0, "ns/op")
}
