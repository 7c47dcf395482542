package shim

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"refrain/internal/packet"
	"refrain/internal/protocol"
)

var (
	inBlocks = Options{Period: 256, PeriodOpaque: 1024, LonePeriod: 32, LonePeriodOpaque: 256, BypassBelow: 96, Compression: Best}
	generous = protocol.Allowance{Trusts: true, Span: 64 << 10}
	idle     = protocol.Leeway{TCP: generous, Others: generous, Spare: protocol.MostSpare}
	busy     = protocol.Leeway{TCP: generous, Others: generous}
)

// A sink is the LAN behind a decoder.
type sink struct {
	frames  [][]byte
	cost    int
	dropped int
	reason  error
	buffer  [MaxFrame]byte
}

func (s *sink) Buffer(bool) []byte { return s.buffer[:] }

func (s *sink) Deliver(frame []byte, cost int, _ bool) {
	s.frames = append(s.frames, bytes.Clone(frame))
	s.cost += cost
}

func (s *sink) output() *protocol.Output {
	return &protocol.Output{LAN: s, Drop: func(frames int, reason error) { s.dropped, s.reason = s.dropped+frames, reason }}
}

// A sentRecord is one with its number and its frames.
type sentRecord struct {
	bytes  []byte
	number uint64
	frames [][]byte
}

func (l *link) batch(leeway protocol.Leeway, frames ...[]byte) (records []sentRecord) {
	described := make([]packet.Frame, len(frames))
	for i, frame := range frames {
		described[i].Parse(frame)
	}
	l.EncodeBatch(described, &leeway, func(head, tail []byte, frames []*packet.Frame) {
		l.records++
		r, cost := sentRecord{bytes: slices.Concat(head, tail), number: l.records}, 0
		for _, f := range frames {
			r.frames = append(r.frames, f.Bytes)
			cost += f.Cost
		}
		if cost != len(r.bytes) {
			l.Errorf("the frames of a record of %d bytes cost %d", len(r.bytes), cost)
		}
		records = append(records, r)
	})
	return records
}

// arrive delivers records, which must give their frames, and returns their bytes in all.
func (l *link) arrive(records ...sentRecord) (cost int) {
	l.Helper()
	for _, r := range records {
		var lan sink
		applied, _ := l.decoder.DecodeBatch(lan.output(), r.bytes, r.number, true)
		if !slices.EqualFunc(lan.frames, r.frames, bytes.Equal) {
			l.Fatalf("record %d gives %d frames, and not the %d that were sent: %v", r.number, len(lan.frames), len(r.frames), lan.reason)
		}
		l.Judge(r.number, applied)
		l.Release(r.number)
		cost += len(r.bytes)
	}
	return cost
}

func segment6(port int, sequence uint32, payload []byte, below ...layer) []byte {
	ip := &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolTCP, SrcIP: net.ParseIP("fd00::1"), DstIP: net.ParseIP("fd00::2")}
	tcp := &layers.TCP{SrcPort: 80, DstPort: layers.TCPPort(port), Seq: sequence, ACK: true}
	_ = tcp.SetNetworkLayerForChecksum(ip)
	return build(append(below, ip, tcp, gopacket.Payload(payload))...)
}

func datagram(port int, payload []byte) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
	udp := &layers.UDP{SrcPort: 514, DstPort: layers.UDPPort(port)}
	_ = udp.SetNetworkLayerForChecksum(ip)
	return build(ethernet(layers.EthernetTypeIPv4), ip, udp, gopacket.Payload(payload))
}

type layout struct {
	name string
	make func(port int, sequence uint32, payload []byte) []byte
	cost int // of a train's later headers
}

var layouts = []layout{
	{"IPv4", func(port int, at uint32, data []byte) []byte { return segment(port, at, data) }, 3},
	{"IPv6", func(port int, at uint32, data []byte) []byte { return segment6(port, at, data, ethernet(0x86dd)) }, 2},
	{"IPv4 in a VLAN", func(port int, at uint32, data []byte) []byte {
		return segment(port, at, data, ethernet(0x8100), &layers.Dot1Q{Type: 0x800})
	}, 3},
	{"IPv6 in a VLAN", func(port int, at uint32, data []byte) []byte {
		return segment6(port, at, data, ethernet(0x8100), &layers.Dot1Q{Type: 0x86dd})
	}, 2},
	{"QinQ", func(port int, at uint32, data []byte) []byte {
		return segment(port, at, data, ethernet(0x88a8), &layers.Dot1Q{Type: 0x8100}, &layers.Dot1Q{Type: 0x800})
	}, 18},
}

func (l layout) cut(port int, sequence uint32, mss int, data []byte) (frames [][]byte) {
	for at := 0; at < len(data); at += mss {
		frames = append(frames, l.make(port, sequence+uint32(at), data[at:min(at+mss, len(data))]))
	}
	return frames
}

func TestATrainPaysForOneHeader(t *testing.T) {
	const segments, mss, first = 20, 1400, 128
	for _, layout := range layouts {
		l, data := newLink(t, 1<<20, inBlocks), noise(1, segments*mss-100)
		records := l.batch(idle, layout.cut(1, 1<<32-5000, mss, data)...)
		if cost := l.arrive(records...); len(records) != 1 || cost > len(data)+first+segments*layout.cost {
			t.Errorf("%s: %d bytes cost %d in %d records", layout.name, len(data), cost, len(records))
		}
		if cost := l.arrive(l.batch(idle, layout.cut(2, 0, mss-7, data[50:])...)...); cost > 2*first+segments*layout.cost {
			t.Errorf("%s: their repeat costs %d", layout.name, cost)
		}
	}
}

func TestFramesThatFormNoTrainShareABlock(t *testing.T) {
	for name, make := range map[string]func(int, []byte) []byte{"UDP": datagram, "TCP": func(port int, data []byte) []byte { return segment(port, 0, data) }} {
		var frames [][]byte
		for port := range 40 {
			frames = append(frames, make(port, text(uint64(port), 400)))
		}
		for _, leeway := range []protocol.Leeway{idle, busy} {
			l, alone := newLink(t, 1<<20, inBlocks), newLink(t, 1<<20, inBlocks)
			records, each := l.batch(leeway, frames...), alone.batch(protocol.Leeway{Spare: leeway.Spare}, frames...)
			if shared, apart := l.arrive(records...), alone.arrive(each...); len(records) != 1 || len(each) != len(frames) || shared >= apart {
				t.Errorf("%s: %d records cost %d, and one for each frame %d", name, len(records), shared, apart)
			}
		}
	}
}

func TestARetransmissionHasARecordOfItsOwn(t *testing.T) {
	for _, size := range []int{1400, 5} {
		l := newLink(t, 1<<20, inBlocks)
		frames := append(layouts[0].cut(1, 0, 1400, text(1, 4*1400)), segment(1, 4*1400, text(2, size)))
		records := l.batch(idle, append(frames, frames[4], segment(1, uint32(4*1400+size), text(3, 1400)))...)
		if len(records) != 3 || len(records[1].frames) != 1 {
			t.Fatalf("%d records", len(records))
		}
		l.arrive(records[1]) // though the first is lost
	}
}

func TestTheStreamStartsAnewAfterALossOrAFlush(t *testing.T) {
	l, sequence := newLink(t, 1<<20, inBlocks), uint32(0)
	l.SetOptions(Options{Compression: Best, Period: 1 << 16}) // so that only the history finds anything
	send := func(seed uint64) sentRecord {
		sequence += 1000
		return l.batch(idle, segment(1, sequence, append(text(uint64(sequence), 40), text(seed, 900)...)))[0]
	}
	l.arrive(send(0), send(0), send(0)) // for the base of their headers
	first, again := l.arrive(send(1)), l.arrive(send(1))
	l.Flush()
	l.store.Flush()
	if flushed := l.arrive(send(1)); again > first/2 || flushed < first {
		t.Errorf("new bytes cost %d, their repeat %d, and that after a flush %d", first, again, flushed)
	}
	l.arrive(send(4), send(4))
	lost, next := send(2), send(3)
	var lan sink
	l.decoder.DecodeBatch(lan.output(), next.bytes, next.number, false)
	if len(lan.frames) > 0 || !errors.Is(lan.reason, ErrMissing) {
		t.Errorf("the block after a lost one gives %d frames: %v", len(lan.frames), lan.reason)
	}
	l.Release(lost.number)
	l.Release(next.number)
	l.arrive(send(2))
}

func TestAnEarlyBlockHasNoEffect(t *testing.T) {
	l, data := newLink(t, 1<<20, inBlocks), text(1, 20_000)
	first := l.batch(busy, layouts[0].cut(1, 0, 1400, data)...)
	second := l.batch(busy, slices.Concat(layouts[0].cut(2, 0, 1400, text(2, 20_000)), layouts[0].cut(3, 0, 1400, data))...)
	var lan sink
	if _, early := l.decoder.DecodeBatch(lan.output(), second[0].bytes, second[0].number, true); !early || len(lan.frames)+lan.dropped > 0 {
		t.Fatalf("early %v, with %d frames delivered and %d dropped", early, len(lan.frames), lan.dropped)
	}
	l.arrive(first[0], second[0])
}

func TestABlockNeverWaitsForItself(t *testing.T) {
	l, data := newLink(t, 1<<20, inBlocks), text(1, 20_000)
	l.arrive(l.batch(busy, slices.Concat(layouts[0].cut(1, 0, 1400, data), layouts[0].cut(2, 0, 1400, data), layouts[0].cut(1, 1e6, 1400, data))...)...)
}

func TestABlockThatExpandsPastItsSizeIsRefused(t *testing.T) {
	for _, leeway := range []protocol.Leeway{idle, busy, {TCP: protocol.Allowance{Span: 64 << 10}, Spare: 1}} {
		for _, claimed := range []int{0, 199, 201} {
			l := newLink(t, 1<<20, inBlocks)
			record := l.batch(leeway, segment(1, 0, make([]byte, 200)), segment(2, 0, make([]byte, 1400)))[0].bytes
			r := reader{rest: record[1:]}
			r.uvarint()
			r.rest[0], r.rest[1] = byte(claimed)|0x80, byte(claimed>>7)
			var lan sink
			l.decoder.DecodeBatch(lan.output(), record, 1, false)
			if lan.dropped != 2 || !errors.Is(lan.reason, ErrMalformed) {
				t.Errorf("%#x that claims %d bytes for 200: %d frames, %v", record[0], claimed, len(lan.frames), lan.reason)
			}
		}
	}
	huge := bytes.Repeat([]byte{1, 0x80, 0xf0, 1}, 4) // entries with 30,720 literals each
	var lan sink
	newLink(t, 1<<20, inBlocks).decoder.DecodeBatch(lan.output(), slices.Concat([]byte{protocol.Block}, huge, []byte{0, 0}), 1, false)
	if !errors.Is(lan.reason, ErrMalformed) || lan.dropped != 1 {
		t.Error(lan.reason)
	}
}

// randomBatch has bursts of a few flows, in which any frame may be changed in any byte.
func randomBatch(random *rand.Rand, content []byte, sequences []uint32) (frames [][]byte) {
	for want := 1 + random.IntN(batchFrames); len(frames) < want; {
		port := random.IntN(len(sequences))
		mss := []int{1448, 1460, 536, 8900, 30}[port%5]
		data := content[random.IntN(len(content)/2):][:random.IntN(12*mss)]
		frames = append(frames, layouts[port/5%len(layouts)].cut(port, sequences[port], mss, data)...)
		sequences[port] += uint32(len(data) - random.IntN(10)/9*mss)
		frames = append(frames, segment(port, sequences[port], nil), datagram(port, data[:min(len(data), 1200)]))
		if random.IntN(3) == 0 {
			frame := frames[random.IntN(len(frames))]
			frame[random.IntN(min(len(frame), 100))] = byte(random.Uint32())
		}
	}
	return frames[:min(len(frames), batchFrames)]
}

// flowOf tells TCP's fragments from the other frames between two hosts.
func flowOf(frame []byte) uint64 {
	f := packet.Describe(frame)
	return f.Order() + uint64(oneIf(f.Protocol == packet.TCP))
}

func TestEveryBatchArrivesInTheOrderOfItsFlows(t *testing.T) {
	content := slices.Concat(noise(1, 80_000), text(1, 120_000), make([]byte, 30_000), text(2, 100_000), noise(2, 120_000))
	for seed := range uint64(12) {
		random := rand.New(rand.NewPCG(seed, 2))
		l, sequences := newLink(t, 256<<10<<(seed%4), inBlocks), make([]uint32, 1+random.IntN(25))
		for range 60 {
			allowance := protocol.Allowance{Trusts: random.IntN(4) > 0, Span: 1500 << random.IntN(7)}
			l.Shed(max(random.IntN(3*MaxShed)-2*MaxShed, 0))
			sent, got := map[uint64][][]byte{}, map[uint64][][]byte{}
			frames := randomBatch(random, content, sequences)
			for _, frame := range frames {
				order := flowOf(frame)
				sent[order] = append(sent[order], frame)
			}
			for _, r := range l.batch(protocol.Leeway{TCP: allowance, Others: allowance, Spare: random.IntN(3), Lossy: random.IntN(4) == 0}, frames...) {
				l.arrive(r)
				for _, frame := range r.frames {
					order := flowOf(frame)
					got[order] = append(got[order], frame)
				}
			}
			for order := range sent {
				if !slices.EqualFunc(sent[order], got[order], bytes.Equal) {
					t.Fatalf("seed %d: of a flow's %d frames, %d came, or out of order", seed, len(sent[order]), len(got[order]))
				}
			}
		}
		if c := l.Counters; min(c.Trains, c.Blocks, c.References, slices.Min(c.ByCoder[:])) == 0 {
			t.Errorf("seed %d did too little: %+v", seed, c)
		}
	}
}

func TestABatchAllocatesNothing(t *testing.T) {
	for _, leeway := range []protocol.Leeway{idle, busy} {
		l, next := newLink(t, 8<<20, inBlocks), uint32(0)
		var batches [40][]packet.Frame
		for i := range batches {
			for _, frame := range layouts[0].cut(1, next, 1400, slices.Concat(text(uint64(i), 28_000), noise(uint64(i), 28_000))) {
				batches[i] = append(batches[i], *packet.Describe(frame))
			}
			next += 56_000
		}
		record, out := make([]byte, 0, protocol.MaxRecord), &protocol.Output{LAN: new(discard)}
		emit := func(head, tail []byte, _ []*packet.Frame) {
			l.records++
			applied, _ := l.decoder.DecodeBatch(out, append(append(record, head...), tail...), l.records, true)
			l.Judge(l.records, applied)
		}
		rest := batches[:]
		step := func() {
			l.EncodeBatch(rest[0], &leeway, emit)
			rest = rest[1:]
		}
		for range 9 {
			step()
		}
		if allocations := testing.AllocsPerRun(30, step); allocations > 0 {
			t.Errorf("%v for each batch, with %d to spare", allocations, leeway.Spare)
		}
	}
}

type discard struct{ sink }

func (*discard) Deliver([]byte, int, bool) {}

func FuzzDecodeBatch(f *testing.F) {
	for _, leeway := range []protocol.Leeway{idle, busy, {TCP: protocol.Allowance{Span: 9000}, Spare: 1}} {
		l := newLink(f, 1<<20, inBlocks)
		first := l.batch(leeway, append(layouts[0].cut(1, 0, 300, text(1, 1000)), layouts[1].cut(2, 0, 300, noise(1, 700))...)...)
		second := l.batch(leeway, layouts[0].cut(3, 0, 300, append(text(1, 900), text(2, 500)...))...)
		f.Add(first[0].bytes, first[1].bytes)
		f.Add(first[1].bytes, second[0].bytes)
	}
	l := newLink(f, 1<<20, inBlocks)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		l.decoder.Reset()
		for i, record := range [][]byte{first, second} {
			var lan sink
			_, early := l.decoder.DecodeBatch(lan.output(), record, uint64(1+i), len(record)%2 == 0)
			if count := len(lan.frames) + lan.dropped; count > protocol.MaxFrames || early != (count == 0) {
				t.Errorf("%d frames, %d dropped, early %v", len(lan.frames), lan.dropped, early)
			}
		}
	})
}
