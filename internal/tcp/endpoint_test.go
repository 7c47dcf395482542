package tcp

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/internal/packet"
)

const ms = time.Millisecond

// A wire is one direction of a path, with a queue of 100 ms.
type wire struct {
	pair   *pair
	free   time.Duration
	frames []flying
	sent   int // bytes of payload
	buffer [1522]byte
}

type flying struct {
	at    time.Duration
	frame []byte
}

func (w *wire) Fits(int) bool  { return true }
func (w *wire) Buffer() []byte { return w.buffer[:] }

func (w *wire) Send(n int) {
	p := w.pair
	var s Segment
	s.Parse(w.buffer[:n])
	w.sent += len(s.Payload)
	if w.free-p.now > 100*ms || p.now < p.darkUntil || p.random.Float64() < p.loss || p.mtu > 0 && n > p.mtu {
		return
	}
	w.free = max(w.free, p.now) + time.Duration(n)*8*time.Second/time.Duration(p.rate)
	f := flying{w.free + p.delay, bytes.Clone(w.buffer[:n])}
	if p.random.Float64() < p.reordering {
		f.at += 3 * ms
	}
	at, _ := slices.BinarySearchFunc(w.frames, f.at+1, func(f flying, at time.Duration) int { return int(f.at - at) })
	w.frames = slices.Insert(w.frames, at, f)
}

// A route is what lies between two endpoints.
type route struct {
	delay, darkUntil time.Duration
	rate, mtu        int
	loss, reordering float64
	noSACK           bool
}

// A pair is an endpoint that sends, and one that receives.
type pair struct {
	route
	random  *rand.Rand
	now     time.Duration
	pool    *Pool
	ends    [2]Endpoint
	streams [2][2]Stream
	wires   [2]wire
	unsent  []byte
	got     []byte
	stalled bool // the reader
	gaveUp  bool
}

func firstPath() Path {
	frame := append(make([]byte, 12), 8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, packet.TCP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 0, 99, 0, 80)
	var s Segment
	s.Parse(append(frame, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0, 0, 0, 0, 0, 0, 0))
	return PathOf(&s)
}

func newPair(r route, seed uint64, data []byte) *pair {
	p := &pair{route: r, random: rand.New(rand.NewPCG(seed, 0)), now: time.Second, pool: NewPool(make([]byte, 24<<20)), unsent: data}
	options := Options{MSS: 1460, Scales: true, Scale: 7, SACK: !r.noSACK, Timed: true}
	greetings := [2]Greeting{{options, 1<<32 - 50_000, 65535}, {options, 77, 65535}}
	paths := [2]Path{firstPath(), firstPath().Reversed()}
	for i := range p.ends {
		e := &p.ends[i]
		e.Path, p.wires[i].pair = paths[i], p
		e.In, e.Out = &p.streams[i][0], &p.streams[i][1]
		e.Out.Open(p.pool, greetings[i].Next)
		e.In.Open(p.pool, greetings[1-i].Next)
		e.Trip.Seed(2 * r.delay)
		e.Agree(p.now, &greetings[1-i], &greetings[i], 1522)
	}
	return p
}

func (p *pair) done() bool { return p.ends[0].Out.FinAcked }

func (p *pair) step() {
	if out := p.ends[0].Out; !out.Ended() {
		n := out.Reserve(min(len(p.unsent), 8<<20-out.Held()))
		out.Write(p.unsent[:n])
		p.unsent = p.unsent[n:]
		if len(p.unsent) == 0 {
			out.End()
		}
	}
	next := Never
	for i := range p.ends {
		e, from := &p.ends[i], &p.wires[1-i]
		if len(from.frames) > 0 && from.frames[0].at <= p.now {
			if s := new(Segment); s.Parse(from.frames[0].frame) && e.Check(p.now, s) == Genuine {
				e.Take(s)
			}
			from.frames = from.frames[1:]
		}
		n := e.In.Held()
		if !p.stalled && e.In.IsOpen() {
			p.got = append(p.got, make([]byte, n)...)
			e.In.Read(e.In.Start, p.got[len(p.got)-n:])
			e.In.Acknowledge(e.In.Last())
		}
		p.gaveUp = p.gaveUp || !e.Expire(p.now)
		for more := true; more; {
			_, more = e.Transmit(p.now, &p.wires[i], 8<<20-e.In.Held())
		}
		next = min(next, e.Deadline())
	}
	for i := range p.wires {
		if frames := p.wires[i].frames; len(frames) > 0 {
			next = min(next, frames[0].at)
		}
	}
	if !p.done() {
		p.now = max(p.now, min(next, p.now+time.Second))
	}
}

// run returns how long the pair took, up to a limit.
func (p *pair) run(limit time.Duration) time.Duration {
	start := p.now
	for p.now-start < limit && !p.done() && !p.gaveUp {
		p.step()
	}
	return p.now - start
}

var content = func() []byte {
	data := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}()

// The times are simulated ones.
func TestAPathIsUsedWell(t *testing.T) {
	for name, c := range map[string]struct {
		route
		size   int
		within time.Duration
		waste  float64
	}{
		"near":                         {route{delay: 50 * time.Microsecond, rate: 1e9}, 16 << 20, 160 * ms, 0},
		"far":                          {route{delay: 150 * ms, rate: 1e9}, 700_000, 2400 * ms, 0},
		"far, beyond 1 MiB":            {route{delay: 150 * ms, rate: 1e9}, 16 << 20, 5 * time.Second, 0},
		"far, without SACK":            {route{delay: 150 * ms, rate: 1e9, noSACK: true}, 700_000, 2400 * ms, 0},
		"far and narrow":               {route{delay: 150 * ms, rate: 10e6}, 8 << 20, 10 * time.Second, 0.2},
		"narrow, without SACK":         {route{delay: 15 * ms, rate: 20e6, noSACK: true}, 8 << 20, 4500 * ms, 0.1},
		"far and narrow, without SACK": {route{delay: 150 * ms, rate: 10e6, noSACK: true}, 8 << 20, 16 * time.Second, 0.25},
		"lossy, without SACK":          {route{delay: 15 * ms, rate: 50e6, loss: 0.01, noSACK: true}, 1 << 20, 3 * time.Second, 0.1},
		"lossy":                        {route{delay: ms, rate: 50e6, loss: 0.02}, 4 << 20, 2 * time.Second, 0.06},
		"reordering":                   {route{delay: 15 * ms, rate: 50e6, reordering: 0.02}, 8 << 20, 2 * time.Second, 0.1},
		"a black hole for 1500":        {route{delay: ms, rate: 50e6, mtu: 1300}, 1 << 20, 3 * time.Second, 0.1},
	} {
		p := newPair(c.route, 1, content[:c.size])
		took := p.run(time.Minute)
		waste := float64(p.wires[0].sent)/float64(c.size) - 1
		t.Logf("%s: %v, and %.1f%% twice", name, took, 100*waste)
		if !bytes.Equal(p.got, content[:c.size]) || took > c.within || waste > c.waste {
			t.Errorf("%s: %d bytes came", name, len(p.got))
		}
	}
}

func TestTimeoutsAreBelievedOnAPathThatHasBecomeShorter(t *testing.T) {
	p := newPair(route{delay: 50 * ms, rate: 100e6, noSACK: true}, 1, content[:1<<20])
	p.run(500 * ms)
	p.delay, p.darkUntil = ms, p.now+200*ms
	if took := p.run(time.Minute); !p.done() || took > 2*time.Second {
		t.Errorf("%d bytes have come after %v", len(p.got), took)
	}
}

func TestEveryPathGivesTheRightBytes(t *testing.T) {
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 1))
		r := route{delay: time.Duration(random.IntN(200)) * ms / 2, rate: 1e6 << random.IntN(8), noSACK: seed%3 == 0}
		r.loss, r.reordering = random.Float64()*random.Float64()/5, random.Float64()/10
		data := content[seed:][:random.IntN(300_000)]
		p := newPair(r, seed, data)
		p.run(time.Duration(random.IntN(1000)) * ms)
		p.stalled = seed%2 == 0
		p.delay = time.Duration(random.IntN(400)) * ms // a new route
		p.run(3 * time.Second)
		p.stalled = false
		p.run(time.Hour)
		if !p.done() || !bytes.Equal(p.got, data) {
			t.Fatalf("seed %d: %d of %d bytes came by %v", seed, len(p.got), len(data), p.now)
		}
	}
}

func TestBytesWaitForASilentHostAsLongAsLinuxWould(t *testing.T) {
	for dark, survives := range map[time.Duration]bool{17 * time.Minute: true, 21 * time.Minute: false} {
		p := newPair(route{delay: ms, rate: 1e8}, 1, content[:1<<20])
		p.run(20 * ms)
		p.darkUntil = p.now + dark
		if took := p.run(time.Hour); p.done() != survives || p.gaveUp == survives || took > dark+11*time.Second {
			t.Errorf("after %v of silence, it is done after %v: %v", dark, took, p.done())
		}
	}
}

func TestAReaderMayPauseForEver(t *testing.T) {
	p := newPair(route{delay: ms, rate: 1e9}, 1, content)
	p.stalled = true
	p.run(2 * time.Hour)
	p.stalled = false
	if took := p.run(time.Hour); !p.done() || took > time.Second {
		t.Errorf("it is done after %v: %v", took, p.done())
	}
}

func TestAStampRefusesOnlyForHalfAWrap(t *testing.T) {
	var s Stamp
	s.Note(time.Second, 1<<32-5)
	s.Note(time.Second, 3)
	if !s.Refuses(time.Minute, 2) || s.Refuses(time.Minute, 3) || s.Refuses(time.Hour, 2) {
		t.Errorf("%+v", s)
	}
}

// FuzzEndpoint gives an endpoint any segments in the midst of a transfer. All memory must come back.
func FuzzEndpoint(f *testing.F) {
	f.Add(int32(0), int32(1448), uint8(ACK), uint16(0), []byte{1, 1, 5, 10, 0xff, 0xff, 0x80, 0, 0xff, 0xff, 0x90, 0}, []byte("bytes"))
	f.Add(int32(9), int32(0), uint8(ACK|FIN|URG), uint16(9), AppendTime(nil, 7, 7), []byte{})
	f.Fuzz(func(t *testing.T, seq, ack int32, flags uint8, window uint16, options, payload []byte) {
		p := newPair(route{delay: ms, rate: 1e8, loss: 0.05}, 1, content[:100_000])
		p.run(5 * ms)
		for i := range p.ends {
			to := &p.ends[1-i]
			h := Header{to.In.Next + uint32(seq), to.Una + uint32(ack), flags, window, window}
			p.ends[i].Path.Send(&p.wires[i], h, options[:min(len(options), 40)], payload[:min(len(payload), 1400)])
		}
		ParseTooBig(packet.Describe(payload))
		p.run(3 * time.Second)
		for i := range p.ends {
			p.ends[i].In.Close()
			p.ends[i].Out.Close()
		}
		if p.pool.Spare() != p.pool.Chunks() || int(p.pool.freeLists.free.Load()) != len(p.pool.lists) {
			t.Errorf("%d of %d chunks are spare", p.pool.Spare(), p.pool.Chunks())
		}
	})
}
