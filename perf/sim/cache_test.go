package sim

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/tcp"
	"refrain/perf/internal/pair"
)

var (
	clientAddress = netip.MustParseAddr("10.0.0.1")
	originAddress = netip.MustParseAddrPort("10.0.0.2:80")
)

// A webSite is clients behind a node with a cache, and their origin. Frames are lost and delayed on both LANs.
type webSite struct {
	*pair.Pair
	random   *rand.Rand
	loss     float64
	bypassed bool // a cable has taken the nodes' place
	stalled  bool
	flying   []flyingFrame

	visits  []*visit
	origins []*originSocket
}

type flyingFrame struct {
	at    time.Duration
	from  int // a site; or 2 or 3, for the host at that site less 2
	frame []byte
}

// A visit is one connection's requests.
type visit struct {
	socket
	targets        []int
	sent           int
	pipelines      bool
	whole, audited int // responses, when so many bytes had come
}

type originSocket struct {
	socket
	served int // bytes of requests
}

// bodyOf returns object n. Some are tiny, so that the client's numbers move only a little ahead of the origin's.
func bodyOf(n int) []byte { return noise[n*100:][:[]int{0, 20, 700, 9000, 70_000, 300_000}[n%6]] }

func (w *webSite) fly(from int, frame []byte) {
	if w.random.Float64() >= w.loss {
		w.flying = append(w.flying, flyingFrame{w.Now + pick(w.random, 0, 0, 0, 0, 0, 0, 0, 3*time.Millisecond), from, bytes.Clone(frame)})
	}
}

func (w *webSite) newSocket(site int, local, remote netip.AddrPort) socket {
	s := newSocket(anyHost(w.random), w.random, local, remote, func(frame []byte) { w.fly(site, frame) })
	s.listens = site == 1
	return s
}

func (w *webSite) land(f flyingFrame) {
	if f.from < 2 && !w.bypassed {
		w.Send(f.from, f.frame)
		return
	}
	var g tcp.Segment
	if !g.Parse(f.frame) || !g.Sound() {
		panic("an unsound frame")
	}
	if g.To != originAddress {
		w.visits[g.To.Port()-1].receive(&g, w.Now)
		return
	}
	i := slices.IndexFunc(w.origins, func(o *originSocket) bool { return o.remote == g.From })
	if g.Flags == tcp.SYN && (i < 0 || w.origins[i].dead) {
		w.origins = slices.Insert(w.origins, 0, &originSocket{socket: w.newSocket(1, g.To, g.From)})
		i = 0
	}
	if i >= 0 {
		w.origins[i].receive(&g, w.Now)
	}
}

func (o *originSocket) serve() {
	for {
		head, _, whole := bytes.Cut(o.in[o.served:], []byte("\r\n\r\n"))
		if !whole {
			o.closing = o.ended
			return
		}
		o.served += len(head) + 4
		var n int
		_, _ = fmt.Sscanf(string(head), "GET /%d", &n)
		control, body := []string{"max-age=1000", "max-age=1000", "max-age=1", "no-store", "max-age=1000"}[n%5], bodyOf(n)
		fields := fmt.Sprintf("Cache-Control: %s\r\nEtag: \"%d\"\r\n", control, n)
		switch {
		case bytes.Contains(head, []byte("If-None-Match")):
			o.out = fmt.Appendf(o.out, "HTTP/1.1 304 Not Modified\r\n%s\r\n", fields)
		case bytes.Contains(head, []byte("Range: ")):
			var from int
			_, spec, _ := bytes.Cut(head, []byte("Range: "))
			_, _ = fmt.Sscanf(string(spec), "bytes=%d", &from)
			fields += fmt.Sprintf("Content-Range: bytes %d-%d/%d\r\n", from, len(body)-1, len(body))
			o.out = fmt.Appendf(o.out, "HTTP/1.1 206 Partial Content\r\n%sContent-Length: %d\r\n\r\n%s", fields, len(body)-from, body[from:])
		case n%7 == 0:
			o.out = fmt.Appendf(o.out, "HTTP/1.1 200 OK\r\n%sTransfer-Encoding: chunked\r\n\r\n", fields)
			for chunk := range slices.Chunk(body, 3001) {
				o.out = fmt.Appendf(o.out, "%x\r\n%s\r\n", len(chunk), chunk)
			}
			o.out = append(o.out, "0\r\n\r\n"...)
		default:
			o.out = fmt.Appendf(o.out, "HTTP/1.1 200 OK\r\n%sContent-Length: %d\r\n\r\n%s", fields, len(body), body)
		}
	}
}

// audit returns how many responses are whole, or an error if any byte is not what the origin would have sent.
func (v *visit) audit() (whole int, err error) {
	text := bufio.NewReader(bytes.NewReader(v.in))
	for _, n := range v.targets {
		rest, _ := text.Peek(text.Size())
		const start = "HTTP/1.1 200"
		if k := min(len(rest), len(start)); string(rest[:k]) == start[:k] && !bytes.Contains(rest, []byte("\r\n\r\n")) {
			return whole, nil
		}
		response, err := http.ReadResponse(text, nil)
		if err != nil || response.StatusCode != http.StatusOK || response.Header.Get("Etag") != fmt.Sprintf(`"%d"`, n) {
			return whole, fmt.Errorf("the response for object %d starts %.80q: %w", n, rest, err)
		}
		body, cut := io.ReadAll(response.Body)
		if !bytes.HasPrefix(bodyOf(n), body) || cut == nil && len(body) != len(bodyOf(n)) {
			return whole, fmt.Errorf("object %d has come as %d other bytes", n, len(body))
		}
		if cut != nil {
			return whole, nil //nolint:nilerr // a prefix is allowed
		}
		whole++
	}
	return whole, nil
}

func (v *visit) proceed() {
	if len(v.in) != v.audited {
		v.whole, _ = v.audit()
		v.audited = len(v.in)
	}
	whole := v.whole
	for v.sent < len(v.targets) && (v.sent == whole || v.pipelines && v.sent < whole+4) {
		v.out = fmt.Appendf(v.out, "GET /%d HTTP/1.1\r\nHost: origin\r\n\r\n", v.targets[v.sent])
		v.sent++
	}
	v.closing = whole == len(v.targets)
}

func (w *webSite) run(d time.Duration) {
	for end, tick := w.Now+d, 0; w.Now < end; tick++ {
		landing := w.flying
		w.flying = nil
		for _, f := range landing {
			if f.at <= w.Now {
				w.land(f)
			} else {
				w.flying = append(w.flying, f)
			}
		}
		for _, o := range w.origins {
			o.serve()
			o.transmit(w.Now)
		}
		for _, v := range w.visits {
			if tick%20 == 0 && !v.closing {
				v.proceed()
			}
			v.transmit(w.Now)
		}
		w.RunUntil(w.Now + time.Millisecond)
	}
}

func (w *webSite) visit() {
	v := &visit{pipelines: w.random.IntN(2) == 0}
	v.socket = w.newSocket(0, netip.AddrPortFrom(clientAddress, uint16(len(w.visits)+1)), originAddress)
	for range 1 + w.random.IntN(8) {
		v.targets = append(v.targets, w.random.IntN(15))
	}
	w.visits = append(w.visits, v)
}

// simulateWeb returns the cache's counters from before anything befell the node.
func simulateWeb(t *testing.T, seed uint64) dataplane.CacheStats {
	random := rand.New(rand.NewPCG(seed, 3))
	settings := dataplane.DefaultSettings()
	settings.StoreSize, settings.CacheSize = 1<<20, pick(random, 700<<10, 100<<20)
	w := &webSite{Pair: pair.New(settings, seed), random: random, loss: pick(random, 0, 0.005, 0.02)}
	defer w.Close()
	w.Bridges = random.IntN(2) == 0
	delay := pick(random, 0, 10*time.Millisecond)
	w.Carry = func(from int, frame []byte) { w.Deliver(1-from, delay, frame) }
	node := &w.Sites[0]
	node.Settings.CacheDir, node.Settings.Workers = t.TempDir(), pick(random, 1, 2)
	// Thousands of seeds would fill the disk.
	defer os.RemoveAll(node.Settings.CacheDir)
	node.Queues = pick(random, 1, 2)
	node.Probe.DiskStalled = func() bool { return w.stalled }
	for i := range w.Sites {
		w.Sites[i].Receive = func(frame []byte) { w.fly(2+i, frame) }
	}
	if err := w.Connect(); err != nil {
		t.Error(err)
		return dataplane.CacheStats{}
	}
	for range 16 {
		w.visit()
		w.run(time.Duration(random.IntN(400)) * time.Millisecond)
		if random.IntN(8) == 0 {
			pick(random, w.visits...).sleep(2 * time.Second)
		}
	}
	w.visit()
	w.run(time.Duration(random.IntN(150)) * time.Millisecond)
	stats := *node.Stats().Cache

	fate := []string{"nothing", "a stalled disk", "a bypass", "a restart"}[seed%4]
	switch fate {
	case "a stalled disk":
		w.stalled = true
	case "a bypass":
		w.bypassed = true
	case "a restart":
		if err := w.Start(0); err != nil {
			t.Error(err)
			return stats
		}
	}
	survives := fate == "nothing" || fate == "a stalled disk"
	unharmed := len(w.visits)
	w.run(time.Second)
	w.visit()
	for range 120 {
		if slices.ContainsFunc(w.visits, func(v *visit) bool { return !v.closing && !v.dead }) {
			w.run(time.Second)
		}
	}
	for i, v := range w.visits {
		whole, err := v.audit()
		if err != nil || whole < len(v.targets) && (i >= unharmed || survives) {
			t.Errorf("seed %d, after %s: visit %d has had %d of %v: %v", seed, fate, i, whole, v.targets, err)
		}
	}
	return stats
}

func TestAClientGetsOnlyTheRightBytes(t *testing.T) {
	var hits, revalidated atomic.Uint64
	eachSeed(t, *seeds/4, func(seed uint64) {
		stats := simulateWeb(t, seed)
		hits.Add(stats.Hits)
		revalidated.Add(stats.Revalidated)
	})
	if *seeds >= 100 && (hits.Load() < 4**seeds || revalidated.Load() == 0) {
		t.Errorf("%d hits, of which %d were revalidated, are too few to prove anything", hits.Load(), revalidated.Load())
	}
}
