package tunnel

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/internal/protocol"
	"refrain/internal/repair"
)

// interleave sends long records a part at a time, with short ones and datagrams of the lane's own between those.
func (p *lanes) interleave(random *rand.Rand) (records [][]byte, spans [][]uint64) {
	for i := range 40 {
		long := append([]byte{0, byte(i)}, bytes.Repeat([]byte{byte(i)}, random.IntN(30_000))...)
		first, last := p.a.Put(recordOf(long[:2], long[2:], tcp, otherTCP))
		span := []uint64{first}
		for n := 0; last == 0; n++ {
			switch random.IntN(4) {
			case 0:
				short := recordOf(fmt.Appendf(nil, "%d passes %d", n, i), nil, udp)
				short.Passing = true
				at, _ := p.a.Put(short)
				records, spans = append(records, short.Head), append(spans, []uint64{at})
			case 1:
				p.a.Flush()
				p.a.Probe()
			}
			last = p.a.Resume()
			span = append(span, p.a.unfinished.last)
		}
		records, spans = append(records, long), append(spans, append(span, last))
	}
	p.a.Flush()
	return records, spans
}

func TestShortRecordsPassBetweenTheParts(t *testing.T) {
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 3))
		p := newLanes(1<<32 - 100)
		p.run(time.Second)
		start := p.a.out.number
		records, spans := p.interleave(random)
		datagrams, lost := p.a.take(), map[uint64]bool{}
		order := random.Perm(len(datagrams))
		if seed%2 == 0 {
			slices.Sort(order)
		}
		for _, i := range order {
			if lost[start+uint64(i)] = random.IntN(40) == 0; !lost[start+uint64(i)] && p.b.Open(datagrams[i]) > Reordered {
				t.Fatalf("seed %d: datagram %d is refused", seed, i)
			}
		}
		p.run(3 * time.Second)
		var framesLost uint64
		long := 0
		for i, record := range records {
			want := !slices.ContainsFunc(spans[i], func(n uint64) bool { return lost[n] })
			got := slices.ContainsFunc(p.b.delivered, func(d []byte) bool { return bytes.Equal(d, record) })
			if got != want || record[0] == 0 && p.a.verdicts[long] && !want {
				t.Fatalf("seed %d, record %d: delivered %v, want %v", seed, i, got, want)
			}
			frames := uint64(1)
			if record[0] == 0 {
				long, frames = long+1, 2
			}
			if !want {
				framesLost += frames
			}
		}
		if p.a.released != 40 || p.a.Counters.FramesLost < framesLost {
			t.Errorf("seed %d: %d are released, and %d frames count as lost of %d", seed, p.a.released, p.a.Counters.FramesLost, framesLost)
		}
	}
}

func TestInterleavedRecordsAreRepairedInOrder(t *testing.T) {
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 4))
		p := repairing()
		records, _ := p.interleave(random)
		for _, d := range p.a.take() {
			if random.IntN(20) > 0 {
				p.b.Open(d)
			}
		}
		p.run(time.Second)
		isShort := func(record []byte) bool { return record[0] != 0 }
		if len(p.b.delivered) != len(records) || !slices.EqualFunc(slices.DeleteFunc(p.b.delivered, isShort), slices.DeleteFunc(records, isShort), bytes.Equal) {
			t.Errorf("seed %d: some are missing, or out of order", seed)
		}
	}
}

func TestARecordWaitsForEachOfItsFlows(t *testing.T) {
	third := repair.Flow{Hash: 3, Reliable: true}
	for lost := range 2 {
		p := repairing()
		earlier := [][]byte{p.a.send(tcp, "a"), p.a.send(otherTCP, "b"), p.a.send(third, "c")}
		p.a.Put(recordOf([]byte("ab"), nil, tcp, otherTCP))
		p.a.Flush()
		for _, d := range append(slices.Delete(slices.Clone(earlier), lost, lost+1), p.a.take()...) {
			p.b.Open(d)
		}
		if len(p.b.delivered) != 2 {
			t.Errorf("it does not wait for %d: %q", lost, p.b.got())
		}
		p.b.Open(earlier[lost])
		p.b.Tick(false)
		if got := p.b.got(); got != []string{"b c a ab", "a c b ab"}[lost] {
			t.Error(got)
		}
	}
}

func TestADatagramDeliversOnlySoManyFrames(t *testing.T) {
	p := newLanes(0)
	p.run(time.Second)
	for range 10 {
		p.a.Put(recordOf([]byte("many"), nil, make([]repair.Flow, protocol.MaxFrames)...))
	}
	p.a.Flush()
	if datagrams := p.a.take(); len(datagrams) != 10*protocol.MaxFrames/framesPerDatagram {
		t.Errorf("%d datagrams", len(datagrams))
	}
}

func TestOnALossyPathAFrameNeedsOnlyOneDatagramToArrive(t *testing.T) {
	p := newLanes(0)
	p.run(time.Second)
	p.a.ledger.run, p.a.ledger.usualRun = 0, 100
	for range 2 {
		p.a.put(nil, make([]byte, 1460))
	}
	p.a.SetTime(p.now + time.Millisecond)
	p.a.Tick(false)
	var outcomes []Outcome
	for _, d := range p.a.take() {
		outcomes = append(outcomes, p.b.Open(d))
	}
	if !slices.Equal(outcomes, []Outcome{Newest, Newest, Spare, Newest, Newest, Spare}) || len(p.b.delivered) != 2 {
		t.Errorf("%v, and %d records", outcomes, len(p.b.delivered))
	}
}

func TestADatagramMayNameAPath(t *testing.T) {
	p := newLanes(0)
	p.run(time.Second)
	session, number := p.a.Keys.Current, p.a.out.number
	p.a.setNonce(number, once, 5)
	header := be.AppendUint64(nil, dataFlag<<56|uint64(session.remote|5<<pathShift)<<32|number)
	if p.b.Open(session.seal.Seal(header, p.a.nonce[:], []byte{wholeRecord + 1, 7}, nil)) != Newest {
		t.Error("it is refused")
	}
}
