package shim

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"refrain/cache"
	"refrain/internal/protocol"
)

var usual = Options{Period: 32, PeriodOpaque: 256, BypassBelow: 96, Compression: Fast}

// A link is an encoder and its decoder.
type link struct {
	testing.TB
	*Encoder
	decoder *Decoder
	store   *cache.Store
	mirror  *cache.Mirror
	records uint64
}

func newLink(t testing.TB, size int, options Options) *link {
	store, err1 := cache.NewStore(size, 1)
	mirror, err2 := cache.NewMirror(size)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(store.Close)
	t.Cleanup(mirror.Close)
	return &link{t, NewEncoder(store.Shard(0), "", options), NewDecoder(mirror), store, mirror, 0}
}

func (l *link) record(frame []byte) (record []byte) {
	l.Encode([][]byte{frame}, func(head, literals []byte) { record = slices.Concat(head, literals) })
	l.records++
	return record
}

func (l *link) deliver(record, frame []byte) {
	l.Helper()
	got, applied, err := l.decoder.Decode(nil, record, l.records)
	if err != nil || !bytes.Equal(got, frame) {
		l.Fatalf("record %d: %v\nsent % x\ngot  % x", l.records, err, frame, got)
	}
	l.Judge(l.records, applied)
	l.Release(l.records)
}

// carry sends a frame across and returns the length of its record.
func (l *link) carry(frame []byte) int {
	l.Helper()
	record := l.record(frame)
	l.deliver(record, frame)
	return len(record)
}

func noise(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}

func text(seed uint64, n int) (data []byte) {
	for random := rand.New(rand.NewPCG(seed, 0)); len(data) < n; {
		data = fmt.Appendf(data, "<li>item %d</li>\n", random.IntN(1e6))
	}
	return data[:n]
}

type layer = gopacket.SerializableLayer

func build(stack ...layer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func ethernet(next layers.EthernetType) layer {
	return &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: next}
}

func segment(port int, sequence uint32, payload []byte, below ...layer) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Id: uint16(sequence / 1000), Protocol: layers.IPProtocolTCP, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
	tcp := &layers.TCP{SrcPort: 80, DstPort: layers.TCPPort(port), Seq: sequence, ACK: true}
	_ = tcp.SetNetworkLayerForChecksum(ip)
	if below == nil {
		below = []layer{ethernet(layers.EthernetTypeIPv4)}
	}
	return build(append(below, ip, tcp, gopacket.Payload(payload))...)
}

func (l *link) stream(port, mss int, data []byte) (cost int) {
	l.Helper()
	for at := 0; at < len(data); at += mss {
		cost += l.carry(segment(port, uint32(at), data[at:min(at+mss, len(data))]))
	}
	return cost
}

func TestARepeatIsFoundHoweverItIsCut(t *testing.T) {
	for name, data := range map[string][]byte{"noise": noise(1, 200_000), "text": text(1, 200_000), "zeros": make([]byte, 200_000)} {
		for _, mss := range []int{536, 1448, 8948} {
			l := newLink(t, 1<<20, usual)
			l.stream(1, 1400, data)
			if cost := l.stream(2, mss, data[333:]); cost > 1500+map[bool]int{false: 32, true: 64}[name == "zeros"]*len(data)/min(mss, 1400) {
				t.Errorf("%s in segments of %d: the repeat cost %d bytes", name, mss, cost)
			}
		}
	}
}

func TestPayloadsAreFoundBehindOtherHeaders(t *testing.T) {
	payload := noise(2, 1300)
	for name, frame := range map[string][]byte{
		"QinQ":   segment(2, 0, payload, ethernet(0x88a8), &layers.Dot1Q{Type: 0x8100}, &layers.Dot1Q{Type: 0x800}),
		"MPLS":   segment(2, 0, payload, ethernet(0x8847), &layers.MPLS{Label: 7, StackBottom: true}),
		"PPPoE":  segment(2, 0, payload, ethernet(0x8864), &layers.PPPoE{Version: 1, Type: 1}, &layers.PPP{PPPType: layers.PPPTypeIPv4}),
		"not IP": build(ethernet(0x88b5), gopacket.Payload(payload)),
	} {
		l := newLink(t, 1<<20, usual)
		l.carry(segment(1, 0, payload))
		if cost := l.carry(frame); cost > 120 {
			t.Errorf("%s: the repeat cost %d bytes", name, cost)
		}
	}
}

func TestHeadersShrink(t *testing.T) {
	l := newLink(t, 1<<20, usual)
	cost := 0
	for i := range 1000 {
		cost += l.carry(segment(1+i%3, uint32(i*2896), nil))
	}
	if cost > 12*1000 {
		t.Errorf("an ACK costs %.1f bytes", float64(cost)/1000)
	}
}

func TestBypassedFramesLeaveNoTrace(t *testing.T) {
	frame := segment(443, 0, text(3, 1400))
	for name, change := range map[string]func(*Options){
		"port":    func(o *Options) { o.BypassPorts = [][2]uint16{{440, 450}} },
		"network": func(o *Options) { o.BypassNetworks = []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32")} },
		"size":    func(o *Options) { o.BypassBelow = 1421 },
	} {
		l, options := newLink(t, 1<<20, usual), usual
		l.carry(segment(443, 0, nil)) // the rule must reach a flow that is known already
		change(&options)
		l.SetOptions(options)
		if first, again := l.carry(frame), l.carry(frame); first < 1400 || again < 1400 {
			t.Errorf("%s: cost %d, then %d", name, first, again)
		}
		l.SetOptions(usual)
		l.carry(frame)
		if l.Counters.Total().Matched > 0 {
			t.Errorf("%s: the frame had been stored", name)
		}
	}
}

func TestARetransmissionNeverNeedsTheOriginal(t *testing.T) {
	l := newLink(t, 1<<20, usual)
	l.Trusting = true
	frame := segment(1, 5000, noise(4, 1400))
	l.record(frame)
	if other := l.record(segment(2, 0, noise(4, 1400))); len(other) > 200 {
		t.Errorf("bytes under way were not used: %d", len(other))
	}
	if got, _, err := l.decoder.Decode(nil, l.record(frame), l.records); err != nil || !bytes.Equal(got, frame) {
		t.Error(err)
	}
}

func TestADamagedPageIsCaughtAndForgotten(t *testing.T) {
	l := newLink(t, 1<<20, usual)
	frame := segment(1, 0, noise(5, 1400))
	l.carry(frame)
	l.mirror.Write(l.placements[0].at+100, []byte("damage"))
	if _, _, err := l.decoder.Decode(nil, l.record(frame), l.records); !errors.Is(err, ErrChecksum) {
		t.Fatal(err)
	}
	l.Release(l.records)
	l.Forget(l.decoder.Complaint(make([]byte, 0, 64)))
	l.carry(frame)
}

// Under loss, any frame may be changed in any byte and any option at any time.
func TestEveryRecordThatArrivesGivesItsFrame(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 1))
		l, content := newLink(t, cache.MinSize<<(seed%4), usual), slices.Concat(noise(seed, 20000), text(seed, 20000), make([]byte, 9000))
		for i := range 1500 {
			if i%100 == 0 {
				l.SetOptions(Options{Selector: 0, Period: 1 + random.IntN(64), PeriodOpaque: random.IntN(300), BypassBelow: random.IntN(200), Compression: Compression(random.IntN(3))})
			}
			size := random.IntN(1 << random.IntN(14))
			frame := segment(random.IntN(1<<random.IntN(14)), uint32(i), content[random.IntN(len(content)-size):][:size])
			for range random.IntN(3) {
				frame[random.IntN(len(frame))] = byte(random.Uint32())
			}
			frame = frame[:len(frame)-random.IntN(2)*random.IntN(len(frame))]
			if record := l.record(frame); len(record) > len(frame)+MaxRecord-MaxFrame {
				t.Fatalf("seed %d: a frame of %d grew to %d", seed, len(frame), len(record))
			} else if random.IntN(10) == 0 {
				l.Release(l.records)
			} else {
				l.deliver(record, frame)
			}
		}
	}
}

func FuzzDecode(f *testing.F) {
	l := newLink(f, cache.MinSize, usual)
	for i, how := range []Compression{Off, Fast, Best, Off} {
		l.SetOptions(Options{Period: 32, Compression: how})
		f.Add(l.record(segment(1, uint32(i), text(uint64(i%3), 900))))
		l.Judge(l.records, true)
	}
	l.store.Share(l.mirror)
	l.decoder.Share(l.store, l.Encoder)
	f.Add(appendMatches([]byte{protocol.Matched, 0, 0, 0, 0}, []match{{0, 100, cache.Borrowed | cache.MinSize}}, 0))
	f.Fuzz(func(t *testing.T, record []byte) {
		if frame, _, err := l.decoder.Decode(nil, record, 1); len(frame) > MaxFrame || err != nil && frame != nil {
			t.Errorf("%d bytes with error %v", len(frame), err)
		}
		l.Forget(record)
	})
}

func FuzzRoundTrip(f *testing.F) {
	f.Add(segment(1, 1, text(1, 300)), segment(1, 301, text(1, 400)))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		l := newLink(t, cache.MinSize, usual)
		for _, frame := range [][]byte{a, b, a, b, b} {
			l.carry(frame[:min(len(frame), MaxFrame)])
		}
	})
}

func TestSizesTellNothingOfAnotherFlowsShortPayload(t *testing.T) {
	datagram := func(port byte, payload string) []byte {
		frame := append(make([]byte, 12), 8, 0, 0x45, 0, 0, byte(28+len(payload)), 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2)
		return append(append(frame, 0, port, 0, 53, 0, byte(8+len(payload)), 0, 0), payload...)
	}
	const secret = "password=hunter2"
	guess := func(port byte, payload string, flush bool) int {
		l := newLink(t, 1<<20, usual)
		for range 10 {
			l.carry(datagram(1, secret))
		}
		if flush {
			l.Flush()
		}
		return l.carry(datagram(port, payload))
	}
	const wrong = "................"
	if guess(1, secret, false) >= guess(1, wrong, false) {
		t.Error("a flow gains nothing from its own base")
	}
	if guess(2, secret, false) != guess(2, wrong, false) || guess(1, secret, true) != guess(1, wrong, true) {
		t.Error("a right guess is cheaper in another flow, or after a flush")
	}
}
