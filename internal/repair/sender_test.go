package repair

import (
	"testing"
	"time"

	"refrain/internal/protocol"
)

var tcp, otherTCP, udp = Flow{1, true}, Flow{2, true}, Flow{1, false}

// A rig is a Sender on a path of 80 ms that has seen twenty bursts of loss, among datagrams that have arrived.
type rig struct {
	Sender
	path     Path
	counters Counters
	next     uint64
}

func newRig(burst int) *rig {
	r := &rig{path: Path{RoundTrip: 80 * time.Millisecond, Room: protocol.MaxDatagram - protocol.Overhead, Wrapping: protocol.Overhead}, next: 2}
	r.Start(nil, &r.counters)
	for i := range 20 * 400 {
		r.Loss.Follow(i%400 < burst)
	}
	r.Loss.Add(0, uint64(burst), 400)
	r.Adapt(0)
	return r
}

// rowsAfter sends a group of full datagrams, and returns how many of parity follow.
func (r *rig) rowsAfter(flow Flow, datagrams int) (rows int) {
	for range datagrams {
		record := &Record{Flows: []Flow{flow}, Frames: 1}
		_, urgency := r.Mark(0, record, r.next, 1)
		r.Placed(record, Place{Number: r.next})
		r.Keep(r.path, r.next, 1003, urgency)
		r.next++
	}
	r.Close(r.path, 1, r.next, func(row []byte) int {
		rows++
		return len(row)
	})
	r.next += uint64(rows)
	return rows
}

func TestParityFollowsTheLossDownToNothing(t *testing.T) {
	for _, c := range []struct {
		members, rows int
		loss          float64
	}{{13, 0, 0}, {13, 0, 0.0005}, {13, 1, 0.002}, {13, 2, 0.01}, {13, 4, 0.05}, {2, 2, 0.05}, {128, MaxRows, 0.25}} {
		if got := rowsFor(c.members, c.loss); got != c.rows {
			t.Errorf("%+v: %d rows", c, got)
		}
	}
}

func TestAYoungFlowGetsParityThatOutlastsABurst(t *testing.T) {
	for _, c := range []struct {
		flow              Flow
		burst, rate, rows int
	}{{tcp, 8, 50e6, 24}, {tcp, 1, 50e6, 2}, {tcp, 8, 5e6, 5}, {udp, 8, 50e6, 3}} {
		r := newRig(c.burst)
		r.path.Rate = c.rate
		if rows := r.rowsAfter(c.flow, 20); rows != c.rows {
			t.Errorf("%+v: %d rows", c, rows)
		}
	}
}

func TestALongTransferLeavesParityForTheNext(t *testing.T) {
	r := newRig(8)
	for range youth / 16 {
		r.rowsAfter(tcp, 16)
	}
	r.budget.credit = mostCredit
	for range 400 {
		r.rowsAfter(tcp, 20)
	}
	left := r.budget.credit
	if rows := r.rowsAfter(otherTCP, 20); left < youngCredit*9/10 || rows != 24 {
		t.Errorf("it leaves %d bytes, and the next gets %d rows", left, rows)
	}
}

func TestParityForYoungFlowsIsBounded(t *testing.T) {
	for burst, most := range map[int]int{1: mostCredit, 8: mostCredit + overdraft} {
		r := newRig(burst)
		const flows, datagrams = 600, 16
		for hash := range uint64(flows) {
			r.rowsAfter(Flow{hash, true}, datagrams)
		}
		most += flows * datagrams * 1000 / creditShare
		if spent := int(r.counters.Bytes); spent < most*9/10 || spent > most*11/10 {
			t.Errorf("with bursts of %d, they get %d bytes, not %d", burst, spent, most)
		}
	}
}
