package labels

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/internal/tcp"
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

func appendTime(dst []byte, value, echo uint32) []byte {
	return append(dst, tcp.AppendTime(nil, value, echo)[2:]...)
}

func header(seq, ack uint32, flags uint8, window uint16) tcp.Header {
	return tcp.Header{Seq: seq, Ack: ack, Flags: flags, Window: window}
}

// A rig is one node, and hosts whose first bytes have the number 1.
type rig struct {
	*Node
	lan, link, made tray
	now             time.Duration
	first           [54]byte
	serverOnLAN     bool
	port            uint16 // the client's
}

func newRig(flows int, sends bool) *rig {
	r := &rig{serverOnLAN: sends, port: client.Port()}
	config := Config{Flows: flows, MaxFrame: 1522, LAN: &r.lan, Link: &r.link}
	if sends {
		config.Ports = new(tcp.Ports)
		config.Ports.AddRange(80, 80)
	} else {
		config.Memory = make([]byte, 8*blockSize)
	}
	r.Node = New(config)
	return r
}

// send gives the node a segment, and returns the frames that then go to each host.
func (r *rig) send(fromServer bool, c tcp.Header, options, payload []byte) (toClient, toServer [][]byte) {
	frame := append(r.first[:12], 8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, packet.TCP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, byte(r.port>>8), byte(r.port), 0, 80)
	var first tcp.Segment
	first.Parse(append(frame, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0, 0, 0, 0, 0, 0, 0))
	path := tcp.PathOf(&first)
	if fromServer {
		path = path.Reversed()
	}
	r.made.frames = r.made.frames[:0]
	path.Send(&r.made, c, options, payload)
	r.offer(fromServer == r.serverOnLAN, r.made.frames[0])
	if r.serverOnLAN {
		return r.link.frames, r.lan.frames
	}
	return r.lan.frames, r.link.frames
}

func (r *rig) offer(fromLAN bool, frame []byte) {
	r.lan.frames, r.link.frames = r.lan.frames[:0], r.link.frames[:0]
	r.now += time.Millisecond
	if fromLAN && r.FromLAN(r.now, packet.Describe(frame)) {
		r.common.link.pass(frame)
	} else if !fromLAN && r.FromWAN(r.now, packet.Describe(frame)) {
		r.common.lan.pass(frame)
	}
	r.Step(r.now)
}

var labelledSYNACK = dataOption{}.appendTo(bytes.Clone(synOptions))

// open makes a new connection.
func (r *rig) open() {
	r.port++
	r.send(false, header(0, 0, tcp.SYN, 60000), synOptions, nil)
	options := labelledSYNACK
	if r.serverOnLAN {
		options = synOptions
	}
	r.send(true, header(0, 1, tcp.SYN|tcp.ACK, 60000), options, nil)
	r.send(false, header(1, 1, tcp.ACK, 1000), timeOptions, nil)
}

// deliver has the server send a router the content up to an offset, with a promise up to another.
func (r *rig) deliver(upTo, promised int64) {
	var options [maxOptions]byte
	for at := int64(0); at < upTo; at += 1000 {
		d := dataOption{label: 7, offset: at, length: 1000, promised: promised - at - 1000}
		r.send(true, header(uint32(1+at), 1, tcp.ACK, 500), d.appendTo(append(options[:0], timeOptions...)), content50k[at:at+1000])
	}
}

func segmentOf(frame []byte) *segment {
	var s segment
	s.Parse(frame)
	s.read()
	return &s
}

func TestNothingIsAllocated(t *testing.T) {
	router, sender := newRig(4, false), newRig(0, true)
	work := func() {
		router.port, sender.port = 1, sender.port+1
		router.open()
		router.deliver(20_000, 50_000)
		router.send(false, header(1, 20_001, tcp.ACK, 1000), timeOptions, nil)
		ack, seq := sender.respond()
		sender.send(true, header(seq, ack, tcp.ACK, 500), timeOptions, content50k[:1000])
	}
	work()
	if n := testing.AllocsPerRun(20, work); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

// FuzzNode gives each role segments of a connection that it follows, and then any frame.
func FuzzNode(f *testing.F) {
	ask := stateOption{1000, 500, 1424}.appendTo(ackOption{label: 7, credit: 5000}.appendTo(appendTime(nil, 5, 6)))
	f.Add(false, uint32(1), uint32(3001), uint8(tcp.ACK), uint16(1000), ask, []byte{})
	f.Add(true, uint32(3001), uint32(1), uint8(tcp.ACK), uint16(1000), dataOption{label: 7, offset: 9, promised: 9}.appendTo(nil), []byte{})
	f.Add(true, uint32(40), uint32(29), uint8(tcp.ACK|tcp.FIN), uint16(0), sackOptions, tooBigFor(make([]byte, 60)))
	f.Add(false, uint32(1), uint32(1), uint8(tcp.ACK), uint16(1000), termsOption{7, true, 1000}.appendTo(appendQuery(nil)), []byte{})
	sender := newRig(0, true)
	f.Fuzz(func(t *testing.T, fromServer bool, seq, ack uint32, flags uint8, window uint16, options, payload []byte) {
		stateful, stateless := newRig(2, false), newRig(0, false)
		stateful.open()
		stateful.deliver(3000, 50_000)
		stateless.deliver(3000, 50_000)
		joined := newRig(2, false)
		joined.deliver(3000, 50_000)
		joined.send(false, header(1, 1001, tcp.ACK, 1000), timeOptions, nil)
		sender.now += idleTimeout
		sender.respond()
		options, payload = options[:min(len(options), maxOptions)], payload[:min(len(payload), 1400)]
		for _, r := range []*rig{stateful, stateless, joined, sender} {
			toClient, toServer := r.send(fromServer, header(seq, ack, flags, window), options, payload)
			for _, frame := range append(toClient[:len(toClient):len(toClient)], toServer...) {
				if !segmentOf(frame).Sound() {
					t.Fatalf("%x is unsound", frame)
				}
			}
			if c := r.Counters(); c.LANFull+c.LinkFull > 0 {
				t.Fatal("a frame is too long for the MTU")
			}
			r.Concerns(packet.Describe(payload))
			r.offer(fromServer, bytes.Clone(payload))
		}
	})
}
