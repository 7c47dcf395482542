package tunnel

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
	"refrain/internal/repair"
)

var tcp, otherTCP, udp = repair.Flow{Hash: 1, Reliable: true}, repair.Flow{Hash: 2, Reliable: true}, repair.Flow{Hash: 1}

// repairing returns lanes that have just found a round trip of 80 ms, although their path has no delay.
func repairing() *lanes { return repairingAfter(1<<31 - 300) }

func repairingAfter(first uint64) *lanes {
	p := newLanes(first)
	for _, s := range []*side{p.a, p.b} {
		s.AllowRepair()
		s.SetRepair(true)
	}
	p.run(time.Second)
	p.a.ledger.roundTrip, p.b.ledger.roundTrip = 80*time.Millisecond, 80*time.Millisecond
	return p
}

// send returns a datagram with one record.
func (s *side) send(flow repair.Flow, record string) []byte {
	s.putInOrder(flow, []byte(record), nil)
	s.Flush()
	return s.take()[0]
}

func (s *side) got() string { return string(bytes.Join(s.delivered, []byte(" "))) }

func TestOnlyTheFlowOfALostRecordWaits(t *testing.T) {
	p := repairing()
	p.a.send(tcp, "a1")
	p.b.Open(p.a.send(otherTCP, "b1"))
	p.b.Open(p.a.send(tcp, "a2"))
	p.b.Open(p.a.send(tcp, "a3"))
	p.b.Open(p.a.send(udp, "c1"))
	p.b.Open(p.a.send(otherTCP, "\xffb2"))
	if got := p.b.got(); got != "b1 c1 \xffb2" {
		t.Errorf("before the resend: %q", got)
	}
	p.run(50 * time.Millisecond)
	if got, c := p.b.got(), p.a.Counters; got != "b1 c1 \xffb2 a1 a2 a3" || c.Repair.Resent != 1 || c.Unrepaired != 0 {
		t.Errorf("after it: %q, %+v", got, c)
	}
	if slices.Contains(p.a.verdicts, false) || p.a.released != 6 {
		t.Errorf("the verdicts are %v, and %d are released", p.a.verdicts, p.a.released)
	}
}

func TestARecordWaitsOnlySoLong(t *testing.T) {
	p := repairing()
	p.a.send(tcp, "a1")
	p.b.Open(p.a.send(tcp, "a2"))
	due := p.b.now + p.b.repairTimeout()
	for _, step := range []struct {
		at   time.Duration
		want string
	}{{due - 1, ""}, {due, "a2"}} {
		p.b.SetTime(step.at)
		p.b.Tick(false)
		if p.b.got() != step.want {
			t.Errorf("at %v: %q", step.at, p.b.got())
		}
	}
}

func TestRecordsStopWaitingInOrderWhileTheRoundTripMoves(t *testing.T) {
	for _, change := range []time.Duration{-time.Millisecond, time.Millisecond} {
		p := repairing()
		p.a.send(tcp, "lost")
		second := p.a.send(tcp, "a2")
		p.a.send(tcp, "lost")
		datagrams := [][]byte{second, p.a.send(tcp, "a4")}
		if change > 0 {
			slices.Reverse(datagrams)
		}
		for _, d := range datagrams {
			p.b.Open(d)
			p.b.ledger.roundTrip += change
		}
		for end := p.now + time.Second; p.now < end; p.now += time.Millisecond {
			p.b.SetTime(p.now)
			p.b.Tick(false)
		}
		if got := p.b.got(); got != "a2 a4" {
			t.Errorf("when it moves by %v: %q", change, got)
		}
	}
}

func TestAWaitShrinksWithTheRoundTrip(t *testing.T) {
	p := repairing()
	p.a.send(tcp, "lost")
	p.b.ledger.roundTrip = time.Second
	p.b.Open(p.a.send(tcp, "a2"))
	p.b.Tick(false)
	p.b.ledger.roundTrip = 10 * time.Millisecond
	p.b.Open(p.a.send(otherTCP, "b1"))
	p.b.SetTime(p.b.now + p.b.repairTimeout())
	p.b.Tick(false)
	if got := p.b.got(); got != "b1 a2" {
		t.Errorf("%q came", got)
	}
}

func TestOrderOutlastsTheEndOfRepairAndAFullCodec(t *testing.T) {
	p := repairing()
	p.a.send(tcp, "lost")
	p.b.Open(p.a.send(tcp, "a1"))
	p.b.full = true
	p.a.SetRepair(false)
	p.a.put(nil, []byte("a2"))
	p.a.SetRepair(true)
	p.b.Open(p.a.take()[0])
	p.b.Open(p.a.send(otherTCP, "b1"))
	p.run(10 * time.Millisecond)
	if p.b.got() != "" {
		t.Errorf("with no room: %q", p.b.got())
	}
	p.b.full = false
	p.run(time.Second)
	if p.b.got() != "a1 a2 b1" {
		t.Errorf("with room: %q", p.b.got())
	}
}

func TestAHeldRecordIsNotReleased(t *testing.T) {
	p := repairing()
	first := p.a.send(tcp, "a1")
	p.b.Open(p.a.send(tcp, "a2"))
	p.b.Open(first)
	p.b.full = true
	p.run(300 * time.Millisecond)
	if p.a.released == 2 || len(p.a.verdicts) == 2 {
		t.Error("the sender is done with a record that is held")
	}
	p.b.full = false
	p.run(50 * time.Millisecond)
	if p.a.released != 2 || !slices.Equal(p.a.verdicts, []bool{true, true}) {
		t.Errorf("the verdicts are %v, and %d are released", p.a.verdicts, p.a.released)
	}
}

func TestALateResendIsNotReleasedWhileItIsHeld(t *testing.T) {
	p := repairing()
	p.a.ledger.roundTrip, p.b.ledger.roundTrip = time.Second, time.Second
	p.a.send(tcp, "lost for good")
	p.a.sender.Forget(p.a.out.number - 1)
	p.a.send(tcp, "a2")
	p.now += p.a.repairTimeout() - 100*time.Millisecond // an outage
	for end := p.now + 10*time.Second; p.b.got() == ""; p.run(time.Millisecond) {
		p.a.ledger.roundTrip, p.b.ledger.roundTrip = time.Second, time.Second
		p.a.ledger.jitter = 0
		if p.a.released == 2 || p.now > end {
			t.Fatalf("%d records are released before any is delivered", p.a.released)
		}
	}
}

func TestOrderOutlastsAFullWindow(t *testing.T) {
	for _, size := range []int{4, 1400, 3000} {
		p := repairing()
		p.a.send(tcp, "lost")
		const count = 5 * wide
		for i := range count {
			p.a.putInOrder(tcp, be.AppendUint32(nil, uint32(i)), make([]byte, size))
			for _, d := range p.a.take() {
				p.b.Open(d)
				p.b.release()
			}
		}
		p.run(time.Second)
		p.b.delivered = slices.DeleteFunc(p.b.delivered, func(record []byte) bool { return string(record) == "lost" })
		if len(p.b.delivered) != count || !slices.IsSortedFunc(p.b.delivered, bytes.Compare) {
			t.Errorf("of %d records of %d bytes, %d came, or not in order", count, size, len(p.b.delivered))
		}
	}
}

func TestARecordWhosePartWasEvictedFails(t *testing.T) {
	var p parts
	p.account = &mem.Account{Budget: new(mem.Budget)}
	const last = 3 * (mem.Assured/protocol.MaxDatagram + 1)
	for n := uint64(3); n <= last; n += 3 {
		p.add(0, firstPart, []byte("first"), 1, n, n)
	}
	if _, _, _, unrecoverable := p.add(0, lastPart, []byte("last"), 1, 4, last); !unrecoverable {
		t.Error("the oldest is still taken")
	}
	if record, _, _, _ := p.add(0, lastPart, []byte("last"), 1, last-2, last); string(record) != "firstlast" {
		t.Errorf("a newer one is %q", record)
	}
}

func TestPartsAreEvictedEarlyInAnEpochToo(t *testing.T) {
	p := repairingAfter(0)
	p.b.in.parts.account = &mem.Account{Budget: new(mem.Budget)}
	for number := uint64(10_000); number > 1000; number -= 2 {
		p.a.transmit(number, kept, []byte{lastPart, 1, 1, firstPart, 1})
		p.b.Open(p.a.take()[0])
	}
	if len(p.b.in.parts.loose) > mem.Assured/protocol.MaxDatagram || len(p.b.delivered) > 0 {
		t.Errorf("%d parts are kept, and %d records came", len(p.b.in.parts.loose), len(p.b.delivered))
	}
}

func TestALastDatagramIsResentOnAPathThatWasClean(t *testing.T) {
	p := repairing()
	p.a.ledger.roundTrip = time.Millisecond
	p.a.send(tcp, "last")
	p.run(400 * time.Millisecond)
	if p.b.got() != "last" {
		t.Errorf("%q came", p.b.got())
	}
}

func TestParityRebuildsAsManyAsItHasRows(t *testing.T) {
	p := repairing()
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		p.a.sender.Loss = repair.LossMeter{}
		p.a.sender.Loss.Add(p.now, 1+random.Uint64N(20), 100)
		p.a.Mend()
		p.b.delivered = nil
		var records [][]byte
		for range 1 + random.IntN(60) {
			records = append(records, bytes.Repeat([]byte{byte(random.Uint32())}, 256+random.IntN(1100)))
			p.a.putInOrder(udp, records[len(records)-1], nil)
			p.a.Flush()
		}
		p.a.sender.Close(p.a.path(), 1, p.a.out.number, p.a.sendRow)
		datagrams := p.a.take()
		for _, i := range random.Perm(len(datagrams))[:len(datagrams)-len(records)] {
			datagrams[i] = nil
		}
		for _, d := range datagrams {
			if d != nil && (len(d) > protocol.MaxDatagram || p.b.Open(d) != Newest) {
				t.Fatalf("seed %d: a datagram of %d bytes is refused", seed, len(d))
			}
		}
		p.b.release()
		if !slices.EqualFunc(p.b.delivered, records, bytes.Equal) {
			t.Fatalf("seed %d: of %d records with %d rows, %d came", seed, len(records), len(datagrams)-len(records), len(p.b.delivered))
		}
	}
}

func TestALastDatagramOutlastsABurstOfLostPings(t *testing.T) {
	for burst, want := range map[int]int{1: 2, 8: 7} {
		p := repairing()
		for i := range 20 * 400 {
			p.a.sender.Loss.Follow(i%400 < burst)
		}
		p.a.repair.reports.prolong(p.now)
		p.a.send(tcp, "last")
		for end := p.now + p.a.ledger.roundTrip; p.now < end; p.now += time.Millisecond / 10 {
			p.a.SetTime(p.now)
			p.a.Tick(false)
		}
		if pings := len(p.a.take()); pings != want {
			t.Errorf("with bursts of %d, it asks %d times in a round trip", burst, pings)
		}
	}
}

func TestOneFlowOnACleanPathPaysNothing(t *testing.T) {
	p := repairing()
	for range 2000 {
		p.a.putInOrder(tcp, []byte{0}, make([]byte, 1400))
		p.a.putInOrder(tcp, []byte{0}, make([]byte, 1400))
		p.run(time.Millisecond)
	}
	if c := p.a.Counters.Repair; c.Bytes > 1 || len(p.b.delivered) != 4000 {
		t.Errorf("%d records came, for %+v", len(p.b.delivered), c)
	}
}

func TestTheFlagsOfAKeptDatagramAreChecked(t *testing.T) {
	p := repairing()
	genuine := p.a.send(tcp, "record")
	for _, bit := range []int{1, 32} {
		forged := bytes.Clone(genuine)
		forged[bit/8] ^= 0x80 >> (bit % 8)
		if p.b.Open(forged) <= Malformed {
			t.Errorf("bit %d is not checked", bit)
		}
	}
}

// FuzzRepair plays a peer that has the key, and sends marks, reports and parity.
func FuzzRepair(f *testing.F) {
	f.Add([]byte{wholeRecord + 3, 0x80, 4, 7, firstPart, 0xff}, []byte{extension, 9, parity, 2, 0, 1, 3, 0, 1, 6, 0}, uint16(1), true)
	f.Add([]byte{extension, 7, report, 1, 1, 1, 2, 0, 8}, []byte{lastPart, 1, 2, wholeRecord + 1, 2}, uint16(wide), false)
	p := repairingAfter(0)
	f.Fuzz(func(t *testing.T, first, second []byte, skip uint16, keeps bool) {
		p.b.delivered, p.b.outbox = nil, nil
		how := once
		if keeps {
			how = kept
		}
		p.a.out.number += uint64(skip)
		for i, messages := range [][]byte{first, second} {
			p.a.transmit(p.a.out.number+uint64(2*i), how, messages[:min(len(messages), protocol.MaxDatagram-protocol.Overhead)])
			p.b.Open(p.a.take()[0])
			p.b.putInOrder(repair.Flow{Hash: uint64(skip), Reliable: keeps}, messages[:min(len(messages), 1000)], nil)
			p.b.Mend()
			p.b.Tick(false)
		}
		p.a.out.number += 3
		p.now += 5 * time.Second
		p.b.SetTime(p.now)
		p.b.Tick(false)
		if p.b.holds() {
			t.Error("records are still held")
		}
	})
}
