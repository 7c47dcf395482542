package intercept

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
	"refrain/workers"
)

// A rig is an Interceptor whose hosts and source are played by a test.
type rig struct {
	*Interceptor
	now       time.Duration
	lan, link *workers.Ring
	paths     [2]tcp.Path // from each side
	frame     []byte
	sack      [12]byte
	batch     [64][]byte
	conn      uint64
	question  uint32
	told      [Closed + 1]int
}

const request = "GET /a HTTP/1.1\r\nHost: h\r\n\r\n"

var names = new(Names)

func newRig() *rig {
	r := &rig{lan: workers.NewRing(1<<17, 1522), link: workers.NewRing(1<<17, 1522), frame: make([]byte, 2000)}
	r.usePort(999)
	named := ServerOf(netip.MustParseAddrPort("10.0.0.2:80"), 7)
	name, _ := NameOf(&named, []byte("H"), []byte("/a"))
	names.Set(name, 1)
	ports := new(tcp.Ports)
	ports.AddRange(80, 80)
	r.Interceptor = New(Config{
		Connections: 2, Memory: make([]byte, 64*tcp.ChunkSize), MaxFrame: 1522, Ports: ports, Names: names,
		Events: workers.NewRing(1<<20, MaxMessage), Commands: workers.NewRing(0, MaxMessage),
	})
	r.Exempt(func(_, _ netip.AddrPort) bool { return false })
	return r
}

// usePort has the client at 10.0.0.1 call 10.0.0.2:80, on VLAN 7.
func (r *rig) usePort(port uint16) {
	frame := append(make([]byte, 12), 0x81, 0, 0, 7, 8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, 6, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2)
	frame = append(be.AppendUint16(frame, port), 0, 80, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0, 0, 0, 0, 0, 0, 0)
	var s tcp.Segment
	s.Parse(frame)
	r.paths = [2]tcp.Path{tcp.PathOf(&s), tcp.PathOf(&s).Reversed()}
}

// send reports whether the segment passes.
func (r *rig) send(from Side, seq, ack uint32, flags uint8, options []byte, payload string) bool {
	p := &r.paths[from]
	frame := append(p.Start(r.frame, tcp.Header{Seq: seq, Ack: ack, Flags: flags, Window: 30000}), options...)
	start := len(frame)
	frame = append(frame, payload...)
	p.Finish(frame, start)
	if from == Origin {
		return r.FromWAN(r.now, packet.Describe(frame))
	}
	r.batch[0] = frame
	return r.FromLAN(r.now, packet.Describe(frame))
}

func (r *rig) command(m Message) {
	m.Conn = r.conn
	r.config.Commands.Send(len(m.Append(r.config.Commands.Buffer()[:0])))
	r.config.Commands.Flush()
	r.step(0)
}

func (r *rig) step(d time.Duration) {
	r.now += d
	r.Step(r.now, r.lan, r.link)
	r.config.Events.Flush()
	for _, event := range r.take(r.config.Events) {
		m := ReadMessage(event)
		r.conn = m.Conn
		r.told[m.Kind]++
		if m.Kind == Asked {
			r.question = m.B
		}
	}
}

func (r *rig) take(ring *workers.Ring) [][]byte {
	ring.Flush()
	return r.batch[:ring.Receive(r.batch[:])]
}

// ask makes a connection and a request, and reports whether that is held.
func (r *rig) ask(options []byte) bool {
	r.send(Client, 98, 0, tcp.SYN, options, "") // which ends any connection before
	r.send(Client, 99, 0, tcp.SYN, options, "")
	r.send(Origin, 499, 100, tcp.SYN|tcp.ACK, options, "")
	held := !r.send(Client, 100, 500, tcp.ACK, nil, request)
	r.step(time.Millisecond)
	return held
}

func TestConnectionsThatAreBoundToTheirHostsAreLeftAlone(t *testing.T) {
	for name, options := range map[string][]byte{"MD5": append([]byte{1, 1, 19, 18}, make([]byte, 16)...), "TCP-AO": {29, 4, 0, 0}, "MPTCP": {30, 4, 1, 1}, "broken": {2, 9, 0, 0}} {
		if r := newRig(); r.ask(options) || r.told[Opened] > 0 {
			t.Error(name, "is watched")
		}
	}
	r := newRig()
	r.Exempt(func(_, server netip.AddrPort) bool { return server.Port() == 80 })
	if r.ask(nil) {
		t.Error("a bypass rule is not kept")
	}
}

func TestAHostThatPlaysTricksEndsTheWatch(t *testing.T) {
	for name, trick := range map[string]func(*rig){
		"the server's name": func(r *rig) {
			r.paths[Client], r.paths[Origin] = r.paths[Origin], r.paths[Client]
			r.send(Client, 500, 100, tcp.ACK, nil, "HTTP/1.1 200 OK")
		},
		"a low TTL": func(r *rig) {
			r.conns.At(tcp.ID(r.conn)).clientTTL++
			r.send(Client, 100, 500, tcp.ACK, nil, "GET")
		},
		"urgent data": func(r *rig) { r.send(Client, 100, 500, tcp.ACK|tcp.URG, nil, "GET") },
	} {
		r := newRig()
		r.ask(nil)
		trick(r)
		if r.Counters.Connections > 0 {
			t.Error(name)
		}
	}
}

func TestWhatAHostWillRefuseAsStaleIsNotCopied(t *testing.T) {
	r := newRig()
	r.send(Client, 99, 0, tcp.SYN, tcp.AppendTime(nil, 10, 0), "")
	r.send(Origin, 499, 100, tcp.SYN|tcp.ACK, tcp.AppendTime(nil, 700, 10), "")
	for stamp, copies := range map[uint32]int{699: 0, 701: 1} {
		before := r.told[Copied]
		passes := r.send(Origin, 500, 100, tcp.ACK, tcp.AppendTime(nil, stamp, 10), "HTTP/1.1")
		r.step(0)
		if !passes || r.told[Copied]-before != copies {
			t.Errorf("with the timestamp %d: %v", stamp, r.told)
		}
	}
}

func TestAnIdleConnectionGivesWayToANewOne(t *testing.T) {
	r := newRig()
	for port := range uint16(4) {
		r.usePort(port)
		r.send(Client, 99, 0, tcp.SYN, nil, "")
		r.send(Origin, 499, 100, tcp.SYN|tcp.ACK, nil, "")
		r.send(Client, 100, 500, tcp.ACK, nil, "")
		r.step(time.Duration(port/2) * 3 * time.Second)
	}
	if c := r.Counters; c.Unwatched != 1 || c.Evicted != 1 || r.told[Opened] != 3 || r.told[Closed] != 1 {
		t.Errorf("%+v, %v", c, r.told)
	}
}

func TestWhatWasSentBeforeIsNeverHeld(t *testing.T) {
	r := newRig()
	r.send(Client, 99, 0, tcp.SYN, nil, "")
	r.send(Origin, 499, 100, tcp.SYN|tcp.ACK, nil, "")
	r.send(Client, 100, 500, tcp.ACK, nil, "miss")
	if r.send(Client, 104, 500, tcp.ACK, nil, request) || !r.send(Client, 100, 500, tcp.ACK, nil, "miss") {
		t.Error("the hit has passed, or the miss before it is held")
	}
}

func TestARequestGoesOnIfTheSourceIsSilent(t *testing.T) {
	r := newRig()
	if !r.ask(nil) || len(r.take(r.link)) > 0 {
		t.Fatal("it is not held")
	}
	r.step(answerWithin)
	r.command(Message{Kind: TakeOver, A: 500, B: r.question})
	if sent := r.take(r.link); len(sent) != 1 || !bytes.HasSuffix(sent[0], []byte(request)) || r.told[Proxied] > 0 {
		t.Errorf("%q", sent)
	}
}

func TestTheOriginsNumbersAreNeverTheClients(t *testing.T) {
	r := newRig()
	r.ask(nil)
	r.command(Message{Kind: TakeOver, A: 500, B: r.question})
	r.command(Message{Kind: Dial, Side: Origin, B: 1})
	var reset, call tcp.Segment
	sent := r.take(r.link)
	if len(sent) != 2 || !reset.Parse(sent[0]) || !call.Parse(sent[1]) {
		t.Fatalf("%q", sent)
	}
	ahead := call.Seq - 100
	if reset.Flags != tcp.RST || reset.Seq != 100 || call.Flags != tcp.SYN || ahead < 1<<29 || ahead >= 1<<31 || call.VLANs != 7 || !call.Sound() {
		t.Errorf("%+v\n%+v", reset, call)
	}
}

func TestAFINIsAcknowledgedOnlyOnTheSourcesWord(t *testing.T) {
	r := newRig()
	r.ask(nil)
	r.command(Message{Kind: TakeOver, A: 500, B: r.question})
	r.send(Client, 99, 0, tcp.SYN, nil, "") // a late copy changes nothing
	end := uint32(100 + len(request))
	r.send(Client, end, 500, tcp.FIN|tcp.ACK, nil, "")
	lastAck := func() uint32 {
		var s tcp.Segment
		sent := r.take(r.lan)
		s.Parse(sent[len(sent)-1])
		return s.Ack
	}
	r.step(0)
	before := lastAck()
	r.command(Message{Kind: Close})
	r.command(Message{Kind: Finish})
	if after := lastAck(); before != end || after != end+1 {
		t.Errorf("%d is acknowledged, and then %d", before, after)
	}
}

// play lets bytes drive all three parties, who keep to no rules.
func (r *rig) play(script []byte) {
	const filler = request + request + request + request + request + request + request + request + request + request
	for ; len(script) >= 4; script = script[4:] {
		side := Side(script[0] & 1)
		a := uint32(script[2])
		b := uint32(script[3])
		c := r.conns.At(tcp.ID(r.conn))
		isProxied := c != nil && c.state == proxied
		switch action := script[0] >> 1 % 8; {
		case action < 4 && isProxied:
			end := &c.ends[side]
			flags := [...]uint8{tcp.ACK, tcp.ACK, tcp.ACK, tcp.ACK, tcp.ACK, tcp.ACK | tcp.FIN, tcp.ACK | tcp.SYN, script[1]}[script[1]%8]
			sack := be.AppendUint32(be.AppendUint32(append(r.sack[:0], 1, 1, 5, 10), end.Una+a), end.Una+a*b)
			r.send(side, end.in.Next+a%4*a-b%2*b, end.Una+min(a*b, end.Next-end.Una), flags, sack[:script[1]>>7*12], filler[:b])
		case action < 4:
			r.send(side, 100+400*uint32(side)+a%2*28, 500-400*uint32(side), tcp.ACK|script[1]&script[2]&script[3], nil, filler[:b%3*28])
		case action == 4 && !isProxied:
			r.ask([]byte{2, 4, script[2] % 8, script[3], 1, 3, 3, script[1], 1, 1, 4, 2})
			r.command(Message{Kind: TakeOver, A: 500, B: r.question})
		case action < 7:
			kind := [...]Kind{Reserve, Reserve, Send, Send, Send, Want, Want, Ignore + Kind(script[1]>>3%12)}[script[1]%8]
			if kind != Dial || side == Origin {
				r.command(Message{Kind: kind, Side: side, A: a * b, B: r.question, Data: r.frame[:7*a]})
			}
		default:
			r.step(time.Duration(a*b) * 100 * time.Microsecond)
		}
		r.take(r.lan)
		r.take(r.link)
	}
}

func (r *rig) checkNothingLeaks(t testing.TB) {
	r.ResetAll()
	for range 5 {
		r.step(time.Second)
		r.take(r.lan)
		r.take(r.link)
	}
	if r.pool.Free() != r.pool.Chunks() || r.conns.Len() > 0 || r.told[Opened] != r.told[Closed] {
		t.Errorf("%d chunks are free and %d connections left, after %v", r.pool.Free(), r.conns.Len(), r.told)
	}
}

func TestNothingLeaksOrAllocates(t *testing.T) {
	for seed := range byte(20) {
		script := make([]byte, 40_000)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(script)
		r := newRig()
		parts := slices.Collect(slices.Chunk(script, 400))
		allocations := testing.AllocsPerRun(len(parts)-1, func() {
			r.play(parts[0])
			parts = parts[1:]
		})
		if allocations > 0 || min(r.told[Proxied], r.told[Received], r.told[Granted]) == 0 {
			t.Errorf("seed %d: %v allocations, and %v", seed, allocations, r.told)
		}
		r.checkNothingLeaks(t)
	}
}

func FuzzEdge(f *testing.F) {
	f.Add([]byte{8, 0, 5, 0, 10, 0, 99, 99, 10, 2, 200, 0, 0, 0, 9, 9, 14, 0, 200, 200}, []byte(request))
	f.Fuzz(func(t *testing.T, script, frame []byte) {
		r := newRig()
		r.play(script)
		r.FromWAN(r.now, packet.Describe(frame))
		r.FromLAN(r.now, packet.Describe(frame[:min(len(frame), 1522)]))
		ReadName(&Server{}, frame)
		r.checkNothingLeaks(t)
	})
}

func TestADigestSeldomErrs(t *testing.T) {
	name := func(n int) Name {
		name, _ := NameOf(&Server{}, nil, be.AppendUint32(nil, uint32(n)))
		return name
	}
	large, small := NewDigest(16384), NewDigest(1)
	for n := range 16384 {
		large.Add(name(n))
	}
	small.Add(name(-1))
	union, wrong := Union(small, nil, large), 0
	for n := range 100_000 {
		if union.Has(name(n)) != (n < 16384) {
			wrong++
		}
	}
	if wrong > 100 || !union.Has(name(-1)) {
		t.Errorf("%d wrong answers", wrong)
	}
}
