package tunnel

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/internal/protocol"
	"refrain/internal/repair"
)

// A side is a lane with a wire and a codec that only take notes.
type side struct {
	*Lane
	buffer    [protocol.MaxDatagram]byte
	outbox    [][]byte
	delivered [][]byte
	verdicts  []bool
	released  uint64
	full      bool
}

func (s *side) Buffer() []byte { return s.buffer[:] }
func (s *side) Send(n int)     { s.outbox = append(s.outbox, bytes.Clone(s.buffer[:n])) }
func (s *side) Note([]byte)    {}

func (s *side) Room() bool { return !s.full }

func (s *side) Deliver(record []byte, _ uint64, _ bool) repair.Result {
	s.delivered = append(s.delivered, bytes.Clone(record))
	return repair.Applied
}

func (s *side) Hear([]byte) {}

func (s *side) Judge(last uint64, applied bool) {
	for uint64(len(s.verdicts)) < last {
		s.verdicts = append(s.verdicts, applied)
	}
}

func (s *side) Release(last uint64) { s.released = last }

func (s *side) put(head, tail []byte) (first, last uint64) {
	return s.putInOrder(repair.Flow{}, head, tail)
}

func (s *side) putInOrder(flow repair.Flow, head, tail []byte) (first, last uint64) {
	first, last = s.Put(recordOf(head, tail, flow))
	for last == 0 {
		last = s.Resume()
	}
	return first, last
}

func recordOf(head, tail []byte, flows ...repair.Flow) *Record {
	return &Record{Head: head, Tail: tail, Record: repair.Record{Flows: flows, Frames: len(flows)}}
}

func (s *side) take() (datagrams [][]byte) {
	datagrams, s.outbox = s.outbox, nil
	return datagrams
}

type lanes struct {
	a, b *side
	now  time.Duration
	mtu  int
}

func newLanes(first uint64) *lanes {
	h := newHandshakes(1)
	h.run(time.Second)
	p := &lanes{a: &side{}, b: &side{}, mtu: protocol.MaxDatagram}
	for i, s := range []*side{p.a, p.b} {
		s.Lane = NewLane(0, s, s, nil)
		s.Reset(0, first)
		s.Keys, s.Options = h.links[i].Keys, Options{Version: protocol.Version, Largest: protocol.MaxDatagram, FlushDelay: 100 * time.Microsecond}
	}
	return p
}

// run lets the lanes talk over a path that loses only what is too long.
func (p *lanes) run(span time.Duration) {
	for end := p.now + span; p.now < end; p.now += time.Millisecond {
		for _, s := range [][2]*side{{p.a, p.b}, {p.b, p.a}} {
			s[0].SetTime(p.now)
			s[1].SetTime(p.now)
			for s[0].Mend() {
				continue
			}
			s[0].Tick(false)
			for _, d := range s[0].take() {
				if len(d) <= p.mtu {
					s[1].Open(d)
				}
			}
		}
	}
}

func TestExactlyTheRecordsWhoseDatagramsArriveAreDelivered(t *testing.T) {
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		p := newLanes(1<<32 - 100)
		p.run(time.Second)
		start := p.a.out.number
		var records [][]byte
		var spans [][2]uint64
		for i := range 300 {
			record := slices.Concat([]byte{byte(i), byte(i >> 8)}, bytes.Repeat([]byte{byte(i)}, random.IntN(1<<random.IntN(14))))
			first, last := p.a.put(record[:len(record)%50], record[len(record)%50:])
			records, spans = append(records, record), append(spans, [2]uint64{first - start, last - start})
		}
		p.a.Flush()
		datagrams := p.a.take()
		lost := make([]bool, len(datagrams))
		for _, i := range random.Perm(len(datagrams)) {
			if lost[i] = i%13 == int(seed%20); !lost[i] && (p.b.Open(datagrams[i]) > Reordered || p.b.Open(datagrams[i]) != Replayed) {
				t.Fatalf("seed %d: datagram %d was not taken exactly once", seed, i)
			}
		}
		p.run(2 * time.Second)
		arrived := 0
		for i, record := range records {
			want := !slices.Contains(lost[spans[i][0]:spans[i][1]+1], true)
			if want {
				arrived++
			}
			if got := slices.ContainsFunc(p.b.delivered, func(d []byte) bool { return bytes.Equal(d, record) }); got != want || p.a.verdicts[i] && !want || seed%20 >= 13 && !p.a.verdicts[i] {
				t.Fatalf("seed %d, record %d: delivered %v, judged %v, want %v", seed, i, got, p.a.verdicts[i], want)
			}
		}
		if len(p.b.delivered) != arrived || p.a.released != 300 {
			t.Errorf("seed %d: %d delivered of %d, %d released", seed, len(p.b.delivered), arrived, p.a.released)
		}
	}
}

func TestALoneRecordLeavesAtOnceAndOthersShare(t *testing.T) {
	p := newLanes(0)
	p.a.Options.FlushDelay = 20 * time.Millisecond
	p.run(500 * time.Millisecond)
	for i, want := range []int{1, 0, 0} {
		p.a.SetTime(p.now + time.Duration(i)*time.Millisecond)
		p.a.put(nil, []byte("record"))
		if due := p.a.Tick(false); len(p.a.take()) != want || i > 0 && due != p.now+20*time.Millisecond {
			t.Errorf("record %d: want %d datagrams; due in %v", i, want, due-p.now)
		}
	}
}

func TestEveryBitOfADatagramIsChecked(t *testing.T) {
	p := newLanes(0)
	p.run(time.Second)
	p.a.put(nil, []byte("record"))
	p.a.Flush()
	genuine := p.a.take()[0]
	for bit := 8; bit < 8*len(genuine); bit++ {
		forged := bytes.Clone(genuine)
		forged[bit/8] ^= 1 << (bit % 8)
		if p.b.Open(forged) <= Malformed {
			t.Errorf("bit %d is not checked", bit)
		}
	}
	other := NewLane(1, p.b, p.b, nil)
	other.Reset(0, 0)
	other.Keys = p.b.Keys
	if other.Open(genuine) != Forged || p.a.Open(genuine) <= Malformed || p.b.Open(genuine) != Newest {
		t.Error("only its own lane at the other end should take it")
	}
}

func TestSilenceAndLossEndTrust(t *testing.T) {
	p := newLanes(0)
	p.run(1100 * time.Millisecond) // just after a keepalive
	p.a.put(nil, []byte("lost"))
	p.a.Flush()
	p.a.take()
	for _, step := range []struct {
		wait  time.Duration
		clean bool
	}{{10 * time.Millisecond, true}, {30 * time.Millisecond, false}, {2 * time.Second, false}, {2 * time.Second, true}} {
		p.run(step.wait)
		if p.a.Clean() != step.clean {
			t.Errorf("at %v: want clean %v", p.now, step.clean)
		}
	}
}

func TestThePathMTUIsFoundAndFollowed(t *testing.T) {
	p := newLanes(0)
	for _, mtu := range []int{1400, 1252, protocol.MinDatagram} {
		p.mtu = mtu
		for range 20 {
			p.a.put(nil, make([]byte, 3000))
			p.run(50 * time.Millisecond)
		}
		if p.a.Size() != mtu {
			t.Errorf("found %d on a path of %d", p.a.Size(), mtu)
		}
	}
	p.mtu = protocol.MaxDatagram
	p.run(searchEvery + time.Second)
	if p.a.Size() != protocol.MinDatagram {
		t.Error("an idle lane has searched")
	}
	for range worthSearching {
		p.a.put(nil, make([]byte, 100))
	}
	p.run(time.Second)
	if p.a.Size() != protocol.MaxDatagram {
		t.Errorf("still %d after the path has grown", p.a.Size())
	}
}

// FuzzMessages plays a peer that has the key.
func FuzzMessages(f *testing.F) {
	f.Add([]byte{ack, 3, 2, 0, 9, ping, wholeRecord + 1, 7, firstPart, 1}, []byte{lastPart, 1, 2, note, 1, 1, extension, 2, telling, 1}, uint16(1))
	p := newLanes(0)
	f.Fuzz(func(t *testing.T, first, second []byte, skip uint16) {
		p.b.delivered, p.b.outbox = nil, nil
		for _, messages := range [][]byte{first, second} {
			p.a.out.length = copy(p.a.out.plain[:protocol.MaxDatagram-protocol.Overhead], messages)
			p.a.seal()
			p.b.Open(p.a.take()[0])
			p.b.put(nil, messages)
			p.b.Tick(false)
		}
		p.a.Reset(0, p.a.out.number+uint64(skip))
		if len(p.b.delivered) > 2*MaxFrames {
			t.Errorf("%d records from two datagrams", len(p.b.delivered))
		}
	})
}
