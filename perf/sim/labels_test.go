package sim

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/tcp"
	"refrain/perf/internal/pair"
)

// A labelPath is clients, four nodes in a row, and a server. Every hop loses and reorders.
// The first three nodes may be routers, and the last is the sender.
type labelPath struct {
	pairs    [2]*pair.Pair
	random   *rand.Rand
	loss     float64
	calm     bool // its hosts differ only in their options
	now      time.Duration
	bypassed bool // a cable has taken the nodes' place
	flying   []hop
	versions [4]int
	readers  []*reader
}

// A hop is a frame on its way.
type hop struct {
	at    time.Duration
	land  func(frame []byte)
	frame []byte
}

// A reader is both ends of a connection. What the server has written is all that the client may read.
type reader struct {
	client, server socket
	requests       int // that are still to be made
	served         int // bytes of requests
	live           bool
	streamed       int // of the live stream
}

var streamAddress = netip.MustParseAddrPort("10.0.0.2:81")

func (p *labelPath) node(i int) *pair.Site { return &p.pairs[i/2].Sites[i%2] }

func (p *labelPath) via(land func([]byte)) func([]byte) {
	return func(frame []byte) {
		if p.random.Float64() >= p.loss {
			late := p.loss > 0 && p.random.IntN(20) == 0
			p.flying = append(p.flying, hop{p.now + map[bool]time.Duration{true: 3 * time.Millisecond}[late], land, bytes.Clone(frame)})
		}
	}
}

func (p *labelPath) toHost(frame []byte) {
	var g tcp.Segment
	if !g.Parse(frame) || !g.Sound() || len(frame) > 1514 {
		panic("an unsound frame")
	}
	if g.To.Addr() == clientAddress {
		p.readers[g.To.Port()-1].client.receive(&g, p.now)
		return
	}
	p.readers[g.From.Port()-1].server.receive(&g, p.now)
}

func (p *labelPath) socket(local, remote netip.AddrPort, enter func([]byte)) socket {
	emit := p.via(func(frame []byte) {
		if p.bypassed {
			p.toHost(frame)
		} else {
			enter(frame)
		}
	})
	h := anyHost(p.random)
	if p.calm {
		h.distance, h.loss = 0, 0
		h.pace = 0
	}
	s := newSocket(h, p.random, local, remote, emit)
	s.strict, s.listens = true, local.Addr() != clientAddress
	return s
}

func (p *labelPath) connect() {
	r := &reader{requests: 1 + p.random.IntN(4), live: p.random.IntN(3) == 0}
	client, server := netip.AddrPortFrom(clientAddress, uint16(len(p.readers)+1)), originAddress
	if r.live {
		server, r.requests = streamAddress, 60
	}
	r.client = p.socket(client, server, func(frame []byte) { p.pairs[0].Send(0, frame) })
	r.server = p.socket(server, client, func(frame []byte) { p.pairs[1].Send(1, frame) })
	p.readers = append(p.readers, r)
}

// browse has the client ask, and the server answer with all or part of a file's present version.
func (p *labelPath) browse(r *reader) {
	caughtUp := len(r.client.in) == len(r.server.out) && r.served == len(r.client.out)
	if r.requests > 0 && (caughtUp || p.random.IntN(200) == 0) {
		r.client.out = fmt.Appendf(r.client.out, "GET /%d HTTP/1.1\r\nHost: origin\r\n\r\n", p.random.IntN(len(p.versions)))
		r.requests--
	} else if r.requests == 0 && caughtUp {
		r.client.closing = true
	}
	r.server.closing = r.server.ended
	head, _, whole := bytes.Cut(r.server.in[r.served:], []byte("\r\n\r\n"))
	if !whole {
		return
	}
	r.served += len(head) + 4
	n := int(head[len("GET /")] - '0')
	body := noise[n*1000+p.versions[n]:][:[]int{700, 30_000, 100_000, 200_000}[n]]
	status, fields := "200 OK", fmt.Sprintf("ETag: \"%d\"\r\n", p.versions[n])
	switch p.random.IntN(8) {
	case 0:
		body = noise[p.random.IntN(1000):][:len(body)]
		fields += "Cache-Control: private\r\n"
	case 1, 2, 3:
		from := p.random.IntN(len(body))
		to := from + 1 + p.random.IntN(len(body)-from)
		status = "206 Partial Content"
		fields += fmt.Sprintf("Content-Range: bytes %d-%d/%d\r\n", from, to-1, len(body))
		body = body[from:to]
	}
	r.server.out = fmt.Appendf(r.server.out, "HTTP/1.1 %s\r\n%sContent-Length: %d\r\n\r\n%s", status, fields, len(body), body)
}

// stream writes the live stream up to the present. Now and then, bytes for this client alone take the place of some.
func (p *labelPath) stream(r *reader, t *testing.T) {
	const piece, piecesPerLabel, every = 2500, 16, 10 * time.Millisecond
	present := int(p.now / every)
	r.client.closing = r.client.ended
	if r.server.una == r.server.first || r.server.closing || r.streamed == present {
		return
	}
	mark := dataplane.Mark{Client: r.client.local, Server: streamAddress, Written: int64(len(r.server.out))}
	data := noise[present%97*piece/4:][:piece]
	own := p.random.IntN(20) == 0
	if own {
		data = noise[p.random.IntN(1000):][:piece]
	} else {
		mark.Name, mark.Offset = fmt.Sprint(present/piecesPerLabel), int64(present%piecesPerLabel*piece)
		mark.Length = pick(p.random, int64(0), 0, 0, piece)
	}
	if _, err := p.node(3).Mark(mark); err != nil {
		t.Error(err)
	}
	r.server.out = append(r.server.out, data...)
	r.streamed = present
	r.requests--
	r.server.closing = r.requests == 0
}

func (p *labelPath) run(t *testing.T, d time.Duration) {
	for end := p.now + d; p.now < end; {
		landing := p.flying
		p.flying = nil
		for _, h := range landing {
			if h.at <= p.now {
				h.land(h.frame)
			} else {
				p.flying = append(p.flying, h)
			}
		}
		for _, r := range p.readers {
			if r.live {
				p.stream(r, t)
			} else {
				p.browse(r)
			}
			r.client.transmit(p.now)
			r.server.transmit(p.now)
		}
		p.now += time.Millisecond
		p.pairs[0].RunUntil(p.now)
		p.pairs[1].RunUntil(p.now)
	}
}

func newLabelPath(seed uint64) *labelPath {
	random := rand.New(rand.NewPCG(seed, 4))
	p := &labelPath{random: random, loss: pick(random, 0, 0, 0.002, 0.01), calm: random.IntN(2) == 0}
	settings := dataplane.DefaultSettings()
	settings.StoreSize = 1 << 20
	for i := range p.pairs {
		link, delay := pair.New(settings, seed), pick(random, 0, 10*time.Millisecond)
		link.Bridges = random.IntN(4) > 0
		link.Carry = func(from int, frame []byte) { link.Deliver(1-from, delay, frame) }
		p.pairs[i] = link
	}
	for i := range 4 {
		p.node(i).Settings.Workers, p.node(i).Queues = pick(random, 1, 1, 2), pick(random, 1, 2)
	}
	// The second node faces the other way, so it must let all pass. Tables and caches may be far too small.
	for i, flows := range []int{pick(random, 64, 64, 64, 2), pick(random, 0, 64), pick(random, 0, 0, 64)} {
		p.node(i).Settings.LabelCacheSize, p.node(i).Settings.LabelFlows = pick(random, 64<<10, 200<<10, 2<<20), flows
	}
	if err := p.node(3).Settings.Set("label-ports", "80-81"); err != nil {
		panic(err)
	}
	p.node(0).Receive = p.via(p.toHost)
	p.node(1).Receive = p.via(func(frame []byte) { p.pairs[1].Send(0, frame) })
	p.node(2).Receive = p.via(func(frame []byte) { p.pairs[0].Send(1, frame) })
	p.node(3).Receive = p.via(p.toHost)
	for _, link := range p.pairs {
		if err := link.Connect(); err != nil {
			panic(err)
		}
		p.now = max(p.now, link.Now)
	}
	return p
}

func (r *reader) finished() bool { return r.client.ended && r.server.ended }

// simulateLabels returns the bytes that the two routers have served before anything befell a node.
func simulateLabels(t *testing.T, seed uint64) (near, far uint64) {
	p := newLabelPath(seed)
	defer p.pairs[0].Close()
	defer p.pairs[1].Close()
	for range 12 {
		if p.random.IntN(6) == 0 {
			p.versions[p.random.IntN(len(p.versions))]++
		}
		p.connect()
		p.run(t, time.Duration(p.random.IntN(200))*time.Millisecond)
		if p.random.IntN(8) == 0 {
			pick(p.random, p.readers...).client.sleep(2 * time.Second)
		}
	}
	near, far = p.node(0).Stats().Labels.ServedBytes, p.node(2).Stats().Labels.ServedBytes

	fate := seed % 6
	p.bypassed = fate == 5
	if fate < 4 {
		if err := p.pairs[fate/2].Start(int(fate % 2)); err != nil {
			panic(err)
		}
	}
	mayBreak := 0
	if fate == 3 || p.bypassed { // without its sender, a client may be left ahead of the server
		mayBreak = len(p.readers)
	}
	p.run(t, time.Second)
	p.connect()
	for i := 0; i < 600 && slices.ContainsFunc(p.readers[mayBreak:], func(r *reader) bool { return !r.finished() }); i++ {
		p.run(t, 200*time.Millisecond)
	}
	for i, r := range p.readers {
		got, written := r.client.in, r.server.out
		switch {
		case !bytes.HasPrefix(written, got) || !bytes.HasPrefix(r.client.out, r.server.in):
			t.Errorf("seed %d: connection %d has carried wrong bytes", seed, i)
		case r.client.ended && len(got) < len(written):
			t.Errorf("seed %d: connection %d looks complete after %d of %d bytes", seed, i, len(got), len(written))
		case i >= mayBreak && !r.finished():
			t.Errorf("seed %d: connection %d is stuck at %d of %d bytes", seed, i, len(got), len(written))
		}
	}
	return near, far
}

func TestLabelsGiveOnlyTheRightBytes(t *testing.T) {
	var near, far atomic.Uint64
	eachSeed(t, *seeds/2, func(seed uint64) {
		nearServed, farServed := simulateLabels(t, seed)
		near.Add(nearServed)
		far.Add(farServed)
	})
	t.Logf("the routers have served %d and %d bytes", near.Load(), far.Load())
	if *seeds >= 100 && min(near.Load(), far.Load()) < 10_000**seeds {
		t.Error("that is too little to prove anything")
	}
}
