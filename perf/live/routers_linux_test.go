package live

import (
	"bytes"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

// newNarrowRow has almost no delay on the WAN, and 9 Mbit/s between the router and its clients.
func newNarrowRow(t testing.TB) *row {
	narrow := testbed.Line{Delay: time.Millisecond, Rate: 9e6}
	l := newLab(t, testbed.Options{Bridges: true, SiteLines: [2]*testbed.Line{&narrow}})
	l.useCongestionControl("cubic")
	r := layRow(l, testbed.Line{Delay: 100 * time.Microsecond, Rate: 1e9}, false)
	r.bridges(asRouter, asSender)
	return r
}

func TestARouterMendsWhatItsOwnBurstsLose(t *testing.T) {
	t.Parallel()
	r := newNarrowRow(t)
	file := r.publish("file", 1, 3_000_000)
	r.download(file)
	before := r.counter(1, "TcpExtTCPTimeouts")
	cost, _ := r.download(file)
	if timeouts := r.counter(1, "TcpExtTCPTimeouts") - before; timeouts > 3 || cost > 0.1 {
		t.Errorf("the server has had %d timeouts, and the repeat costs %.2f", timeouts, cost)
	}
}

// BenchmarkLabelsBehindANarrowLink reports the speed of a repeat of 3 MB against that of the first download.
func BenchmarkLabelsBehindANarrowLink(b *testing.B) {
	r := newNarrowRow(b)
	file := r.publish("file", 1, 3_000_000)
	_, first := r.download(file)
	var ratios []float64
	worst := 0.0
	for range 5 {
		_, took := r.download(file)
		ratios, worst = append(ratios, first.Seconds()/took.Seconds()), max(worst, took.Seconds())
	}
	b.ReportMetric(first.Seconds(), "first-s")
	b.ReportMetric(median(ratios), "of-first")
	b.ReportMetric(first.Seconds()/worst, "worst")
	b.ReportMetric(0, "ns/op")
}

func TestARouterTakesUpAConnectionWhoseHandshakeItHasMissed(t *testing.T) {
	t.Parallel()
	r := newRow(t, shortLine, 1, false)
	r.bridges(asRouter, asSender)
	file, kept := r.publish("file", 1, 3<<20), r.client(false)
	r.fetch(kept, urlOf("/file"), file, 0, 1000)
	r.bridge(0, asRouter...)
	r.awaitPath()
	r.fetch(kept, urlOf("/file"), file, 0, len(file))
	if cost, _ := r.fetch(kept, urlOf("/file"), file, 0, len(file)); cost > 0.1 {
		t.Errorf("after the router's restart, a repeat on the same connection costs %.2f", cost)
	}
}

// A stateless router merges nothing that is under way, but one that has passed is there for the next client.
func TestAStatelessRouterServesASiteThatFollowsAnother(t *testing.T) {
	t.Parallel()
	r := newRow(t, testbed.Line{Delay: 10 * time.Millisecond, Rate: 20e6}, 1, true)
	r.bridgeMiddle(append(asRouter, "--set", "label-flows=0")...)
	r.bridges([]string{"--set", "label-cache-size=64KiB"}, asSender) // which keeps next to nothing, as if each client had its own
	file, before := r.publish("file", 1, 4<<20), r.wanBytes.Load()
	var fetching sync.WaitGroup
	for range 2 {
		response, err := r.client(true).Get(urlOf("/file"))
		r.must(err)
		start := make([]byte, 1<<20)
		_, err = io.ReadFull(response.Body, start)
		r.must(err)
		fetching.Go(func() {
			defer response.Body.Close()
			if rest, err := io.ReadAll(response.Body); err != nil || response.StatusCode != http.StatusOK || !bytes.Equal(append(start, rest...), file) {
				t.Errorf("%d more bytes came: %v", len(rest), err)
			}
		})
	}
	fetching.Wait()
	if cost := float64(r.wanBytes.Load()-before) / float64(len(file)); cost > 2 {
		t.Errorf("the two cost %.2f files", cost)
	}
}
