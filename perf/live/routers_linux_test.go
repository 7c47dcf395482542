package live

import (
	"bytes"
	"encoding/binary"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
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
	r.download(file) // not every repeat overflows the queue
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
	var crossed atomic.Int64 // of the lead, for the second client
	var first atomic.Uint32  // the number of the latest SYN-ACK
	r := newRow(t, testbed.Line{Delay: 10 * time.Millisecond, Rate: 20e6, Tap: func(_ int, frame []byte) {
		f := packet.Describe(frame)
		if from, _ := f.Ports(frame); from != 80 {
			return
		}
		seq := binary.BigEndian.Uint32(frame[f.Transport+4:])
		if frame[f.Transport+13]&tcp.SYN != 0 {
			first.Store(seq)
			crossed.Store(0)
		} else if seq-first.Load() < lead {
			crossed.Add(int64(f.End - f.Payload))
		}
	}}, 1, true)
	r.follow(asRouter, func() { r.bridge(0, asRouter...) }) // the restart stands for another site
	if crossed.Load() > lead/8 {
		t.Errorf("of the bytes that had passed the router, %d have crossed again", crossed.Load())
	}
}

// The answers of the stateless router come before their turn, and the other cannot keep them.
func TestATinyRouterBehindAStatelessOneDoesNotStall(t *testing.T) {
	t.Parallel()
	r := newRow(t, testbed.Line{Delay: 10 * time.Millisecond, Rate: 20e6}, 1, true)
	r.follow([]string{"--set", "label-cache-size=64KiB"}, func() {})
	if timeouts := r.counter(1, "TcpExtTCPTimeouts"); timeouts > 40 { // a stall has one for every few segments
		t.Errorf("the server has had %d timeouts", timeouts)
	}
}

const lead = 1 << 20

// follow has two clients fetch one file through a stateless router, the second when the first has its lead.
func (r *row) follow(near []string, between func()) {
	r.bridgeMiddle(append(asRouter, "--set", "label-flows=0")...)
	r.bridges(near, asSender)
	file := r.publish("file", 1, 4*lead)
	var fetching sync.WaitGroup
	fetch := func() {
		response, err := r.client(true).Get(urlOf("/file"))
		r.must(err)
		start := make([]byte, lead)
		_, err = io.ReadFull(response.Body, start)
		r.must(err)
		fetching.Go(func() {
			defer response.Body.Close()
			if rest, err := io.ReadAll(response.Body); err != nil || response.StatusCode != http.StatusOK || !bytes.Equal(append(start, rest...), file) {
				r.Errorf("%d more bytes came: %v", len(rest), err)
			}
		})
	}
	fetch()
	between()
	fetch()
	fetching.Wait()
}
