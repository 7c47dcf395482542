package mrtcp

import (
	"bytes"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"refrain/internal/edge"
	"refrain/internal/packet"
)

// A tray is a port that keeps its frames until it is cleared.
type tray struct {
	slots  [256][1514]byte
	frames [][]byte
}

func (t *tray) Fits(n int) bool { return len(t.frames)+n <= len(t.slots) }
func (t *tray) Send(n int)      { t.frames = append(t.frames, t.slots[len(t.frames)][:n]) }

func (t *tray) Buffer() []byte {
	if !t.Fits(1) {
		return nil
	}
	return t.slots[len(t.frames)][:]
}

var (
	client = netip.MustParseAddrPort("10.0.0.1:5000")
	server = netip.MustParseAddrPort("10.0.0.2:80")

	synOptions  = appendTime([]byte{2, 4, 0x05, 0xb4, 4, 2, 3, 3, 7}, 1, 0)
	timeOptions = appendTime([]byte{1, 1}, 1, 1)
	sackOptions = append(bytes.Clone(timeOptions), 1, 1, 5, 10, 0, 0, 0, 1, 0, 0, 0, 2)
	content50k  = bytes.Repeat([]byte("0123456789"), 5000)
)

// A rig is one node, and hosts whose first bytes have the number 1.
type rig struct {
	*Node
	lan, link, made tray
	now             time.Duration
	serverOnLAN     bool
	port            uint16 // the client's
}

func newRig(flows int, sends bool) *rig {
	r := &rig{serverOnLAN: sends, port: client.Port()}
	config := Config{Flows: flows, MaxFrame: 1522, LAN: &r.lan, Link: &r.link}
	if sends {
		config.Ports = new(edge.Ports)
		config.Ports.AddRange(80, 80)
	} else {
		config.Memory = make([]byte, 8*blockSize)
	}
	r.Node = New(config)
	return r
}

// send gives the node a segment, and returns the frames that then go to each host.
func (r *rig) send(fromServer bool, c control, options, payload []byte) (toClient, toServer [][]byte) {
	h := header{network: packet.EthernetSize, size: packet.EthernetSize + packet.IPv4Size + packet.TCPSize}
	copy(h.bytes[12:], []byte{8, 0, 0x45, 0, 0, 0, 0, 0, 0, 0, 64, packet.TCP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, byte(r.port >> 8), byte(r.port), 0, 80})
	if fromServer {
		h = h.reversed()
	}
	r.made.frames = r.made.frames[:0]
	outlet{&r.made, &r.counters.LinkFull}.send(&h, c, options, payload)
	r.offer(fromServer == r.serverOnLAN, r.made.frames[0])
	if r.serverOnLAN {
		return r.link.frames, r.lan.frames
	}
	return r.lan.frames, r.link.frames
}

func (r *rig) offer(fromLAN bool, frame []byte) {
	r.lan.frames, r.link.frames = r.lan.frames[:0], r.link.frames[:0]
	r.now += time.Millisecond
	if fromLAN && r.FromLAN(r.now, frame) {
		r.common.link.pass(frame)
	} else if !fromLAN && r.FromWAN(r.now, frame) {
		r.common.lan.pass(frame)
	}
	r.Step(r.now)
}

var labelledSYNACK = dataOption{}.appendTo(bytes.Clone(synOptions))

// open makes a new connection.
func (r *rig) open() {
	r.port++
	r.send(false, control{0, 0, edge.SYN, 60000}, synOptions, nil)
	options := labelledSYNACK
	if r.serverOnLAN {
		options = synOptions
	}
	r.send(true, control{0, 1, edge.SYN | edge.ACK, 60000}, options, nil)
	r.send(false, control{1, 1, edge.ACK, 1000}, timeOptions, nil)
}

// deliver has the server send a router the content up to an offset, with a promise up to another.
func (r *rig) deliver(upTo, promised int64) {
	var options [maxOptions]byte
	for at := int64(0); at < upTo; at += 1000 {
		d := dataOption{label: 7, offset: at, length: 1000, promised: promised - at - 1000}
		r.send(true, control{uint32(1 + at), 1, edge.ACK, 500}, d.appendTo(append(options[:0], timeOptions...)), content50k[at:at+1000])
	}
}

func segmentOf(frame []byte) *segment {
	var s segment
	s.Parse(frame)
	s.read(frame)
	return &s
}

func TestARouterKeepsToTheWindowAndThePromise(t *testing.T) {
	r := newRig(4, false)
	r.open()
	r.deliver(50_000, 50_000)
	r.open()
	r.send(false, control{1, 1, edge.ACK, 125}, timeOptions, nil)
	r.deliver(13_000, 30_001)
	for _, step := range []struct {
		ack    uint32
		window uint16
		end    uint32
	}{{13_001, 20, 13_001 + 1428}, {14_429, 1, 14_429 + 128}, {14_557, 1000, 30_002}} {
		toClient, _ := r.send(false, control{1, step.ack, edge.ACK, step.window}, timeOptions, nil)
		last := segmentOf(toClient[len(toClient)-1])
		if end := last.End(); end > step.end || step.window != 1000 && end != step.end || !bytes.HasSuffix(content50k[:end-1], last.Payload) {
			t.Errorf("after an ACK of %d, the client has been sent up to %d, not %d", step.ack, end, step.end)
		}
	}
	r.send(false, control{1, 25_000, edge.ACK, 1000}, timeOptions, nil)
	if served := r.Counters().ServedBytes; served != 17_001 {
		t.Errorf("%d bytes have been served", served)
	}
}

func TestARouterStoresOnlyFromTheServerOfAHandshake(t *testing.T) {
	for name, prepare := range map[string]func(r *rig){
		"no handshake": func(r *rig) { r.open(); r.port++ },
		"no offer of labels": func(r *rig) {
			r.open()
			r.port++
			r.send(false, control{0, 0, edge.SYN, 60000}, synOptions, nil)
			r.send(true, control{0, 1, edge.SYN | edge.ACK, 60000}, synOptions, nil)
		},
		"an answer to another call": func(r *rig) {
			r.send(false, control{99, 0, edge.SYN, 60000}, synOptions, nil)
			r.send(true, control{0, 1, edge.SYN | edge.ACK, 60000}, labelledSYNACK, nil)
		},
		"outside the window": func(r *rig) {
			r.send(false, control{0, 0, edge.SYN, 60000}, synOptions, nil)
			r.send(true, control{1 << 20, 1, edge.SYN | edge.ACK, 60000}, labelledSYNACK, nil)
		},
		"from the LAN": func(r *rig) { r.open(); r.serverOnLAN = true },
		"after a host on the LAN has posed as the server": func(r *rig) {
			r.open()
			r.serverOnLAN = true
			r.deliver(1000, 1000)
			r.serverOnLAN = false
		},
		"a bypass rule": func(r *rig) { r.Exempt(func(_, _ netip.AddrPort) bool { return true }); r.open() },
		"a full table":  func(r *rig) { r.open(); r.open(); r.open() },
	} {
		r := newRig(2, false)
		prepare(r)
		r.deliver(1000, 1000)
		if stored := r.Counters().StoredBytes; stored > 0 || len(r.lan.frames)+len(r.link.frames) != 1 {
			t.Errorf("%s: %d bytes are stored, or the segment has not passed", name, stored)
		}
	}
}

func TestASegmentThatWasCutUpIsNotStored(t *testing.T) {
	r := newRig(2, false)
	r.open()
	r.send(true, control{501, 1, edge.ACK, 500}, dataOption{label: 7, length: 1000}.appendTo(nil), content50k[:500])
	if stored := r.Counters().StoredBytes; stored > 0 {
		t.Errorf("%d bytes are stored", stored)
	}
}

func TestAStatelessRouterAnswersOnlyMarkedACKs(t *testing.T) {
	r := newRig(0, false)
	r.deliver(3000, 50_000)
	ask := ackOption{label: 7, next: 1000, credit: 5000}.appendTo(appendTime(nil, 5, 6))
	if toClient, _ := r.send(false, control{1, 1, edge.ACK, 1000}, ask, nil); len(toClient) > 0 {
		t.Error("an ACK without STATE is answered")
	}
	toClient, toServer := r.send(false, control{1, 1, edge.ACK, 1000}, stateOption{1000, 500, 1424}.appendTo(ask), nil)
	left, last := readAck(segmentOf(toServer[0]).ack), segmentOf(toClient[1])
	if left != (ackOption{label: 7, next: 3000, credit: 3000, answered: true}) || last.End() != 3001 || last.Time != 6 || !last.Sound() {
		t.Errorf("the client is sent up to %d, and the server %+v", last.End(), left)
	}
}

var getA, response = []byte(plainGet), fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: 50000\r\n\r\n")

// respond has the server start a labelled body, and returns the numbers that the client and the server go on with.
func (r *rig) respond() (clientSeq, serverSeq uint32) {
	r.open()
	r.send(false, control{1, 1, edge.ACK, 1000}, timeOptions, getA)
	clientSeq = uint32(1 + len(getA))
	r.send(true, control{1, clientSeq, edge.ACK, 500}, timeOptions, response)
	return clientSeq, uint32(1 + len(response))
}

func TestDATAFitsBesideTimestampsAndSACK(t *testing.T) {
	r := newRig(0, true)
	if _, toServer := r.send(false, control{0, 0, edge.SYN, 60000}, synOptions, nil); segmentOf(toServer[0]).MSS != 1440 {
		t.Error("the server is not told to leave room")
	}
	ack, seq := r.respond()
	for _, c := range []struct {
		options      []byte
		size, frames int
	}{{timeOptions, 1428, 1}, {sackOptions, 1416, 1}, {timeOptions, 1448, 2}} {
		toClient, _ := r.send(true, control{seq, ack, edge.ACK, 500}, c.options, content50k[:c.size])
		seq += uint32(c.size)
		s := segmentOf(toClient[len(toClient)-1])
		if _, ok := s.labelled(); !ok || len(toClient) != c.frames || s.End() != seq || !s.Timed || len(s.packOptions(nil)) < len(c.options)-4+dataSize {
			t.Errorf("%d bytes with %d of options become %d frames, the last with %x", c.size, len(c.options), len(toClient), s.OptionBytes())
		}
	}
}

func TestTheServerCatchesUpBeforeItHearsOfTheClose(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	_, toServer := r.send(false, control{ack, seq + 50_000, edge.ACK | edge.FIN, 1000}, timeOptions, nil)
	for sent := uint32(0); ; sent += 1000 {
		s := segmentOf(toServer[0])
		if s.Ack != seq+sent || s.Seq != ack || s.has(edge.FIN) != (sent == 50_000) || !s.Sound() {
			t.Fatalf("after %d bytes the server hears %+v", sent, s.control())
		}
		if sent == 50_000 {
			return
		}
		var toClient [][]byte
		if toClient, toServer = r.send(true, control{seq + sent, ack, edge.ACK, 500}, timeOptions, content50k[:1000]); len(toClient) > 0 {
			t.Fatal("bytes that the client has cross the link")
		}
	}
}

func TestANarrowPathEndsLabelling(t *testing.T) {
	r := newRig(0, true)
	ack, seq := r.respond()
	toClient, _ := r.send(true, control{seq, ack, edge.ACK, 500}, timeOptions, content50k[:1428])
	r.offer(false, tooBigFor(toClient[0]))
	if toClient, _ = r.send(true, control{seq, ack, edge.ACK, 500}, timeOptions, content50k[:1300]); segmentOf(toClient[0]).data != nil {
		t.Error("a segment that fits the path is made longer")
	}
}

func tooBigFor(frame []byte) []byte {
	icmp := append(bytes.Clone(frame[:34]), 3, 4, 0, 0, 0, 0, 5, 0)
	icmp[16], icmp[17] = 0, 56
	icmp[23] = packet.ICMP
	return append(icmp, frame[14:42]...)
}

func TestMarksAreChecked(t *testing.T) {
	r := newRig(0, true)
	r.open()
	r.send(true, control{1, 1, edge.ACK, 500}, timeOptions, content50k[:10])
	to := netip.AddrPortFrom(client.Addr(), r.port)
	for _, c := range []struct {
		mark            Mark
		labelled, fails bool
	}{
		{Mark{to, netip.AddrPortFrom(server.Addr(), 81), 10, "a", 0, 0}, false, true},
		{Mark{to, server, 9, "a", 0, 0}, false, true},
		{Mark{to, server, 10, "a", -1, 0}, false, true},
		{Mark{client, server, 10, "a", 0, 0}, false, false},
		{Mark{to, server, 10, "a", 0, 0}, true, false},
		{Mark{to, server, 20, "b", 5, 100}, true, false},
		{Mark{to, server, 119, "", 0, 0}, false, true},
		{Mark{to, server, 120, "", 0, 0}, false, false},
	} {
		if labelled, err := r.Mark(c.mark); labelled != c.labelled || (err != nil) != c.fails {
			t.Errorf("%+v: %v, %v", c.mark, labelled, err)
		}
	}
	toClient, _ := r.send(true, control{11, 1, edge.ACK, 500}, timeOptions, content50k[:200])
	var lengths []int64
	for _, frame := range toClient {
		d, _ := segmentOf(frame).labelled()
		lengths = append(lengths, d.length)
	}
	if fmt.Sprint(lengths) != "[10 100 0]" {
		t.Errorf("the labelled lengths are %v", lengths)
	}
}

func TestNothingIsAllocated(t *testing.T) {
	router, sender := newRig(4, false), newRig(0, true)
	work := func() {
		router.port, sender.port = 1, sender.port+1
		router.open()
		router.deliver(20_000, 50_000)
		router.send(false, control{1, 20_001, edge.ACK, 1000}, timeOptions, nil)
		ack, seq := sender.respond()
		sender.send(true, control{seq, ack, edge.ACK, 500}, timeOptions, content50k[:1000])
	}
	work()
	if n := testing.AllocsPerRun(20, work); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

// FuzzNode gives each role segments of a connection that it follows, and then any frame.
func FuzzNode(f *testing.F) {
	ask := stateOption{1000, 500, 1424}.appendTo(ackOption{label: 7, credit: 5000}.appendTo(appendTime(nil, 5, 6)))
	f.Add(false, uint32(1), uint32(3001), uint8(edge.ACK), uint16(1000), ask, []byte{})
	f.Add(true, uint32(3001), uint32(1), uint8(edge.ACK), uint16(1000), dataOption{label: 7, offset: 9, promised: 9}.appendTo(nil), []byte{})
	f.Add(true, uint32(40), uint32(29), uint8(edge.ACK|edge.FIN), uint16(0), sackOptions, tooBigFor(make([]byte, 60)))
	sender := newRig(0, true)
	f.Fuzz(func(t *testing.T, fromServer bool, seq, ack uint32, flags uint8, window uint16, options, payload []byte) {
		stateful, stateless := newRig(2, false), newRig(0, false)
		stateful.open()
		stateful.deliver(3000, 50_000)
		stateless.deliver(3000, 50_000)
		sender.now += idleTimeout
		sender.respond()
		options, payload = options[:min(len(options), maxOptions)], payload[:min(len(payload), 1400)]
		for _, r := range []*rig{stateful, stateless, sender} {
			toClient, toServer := r.send(fromServer, control{seq, ack, flags, window}, options, payload)
			for _, frame := range append(toClient[:len(toClient):len(toClient)], toServer...) {
				if !segmentOf(frame).Sound() {
					t.Fatalf("%x is unsound", frame)
				}
			}
			if c := r.Counters(); c.LANFull+c.LinkFull > 0 {
				t.Fatal("a frame is too long for the MTU")
			}
			r.Concerns(payload)
			r.offer(fromServer, bytes.Clone(payload))
		}
	})
}
