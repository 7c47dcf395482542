package queue

import (
	"testing"
	"time"

	"refrain/internal/packet"
)

const mark = 14

// frameOf returns a frame from the given station, with a mark.
func frameOf(station, value byte) []byte {
	frame := make([]byte, mark+1)
	frame[11], frame[mark] = station, value
	return frame
}

// These serve one frame at a time.

var lastPopped [1]packet.Frame

func (q *Queue) push(now time.Duration, frame []byte) { q.Push(now, packet.Describe(frame)) }

func (q *Queue) pop(now time.Duration) []byte {
	lastPopped[0].Bytes = nil
	q.Pop(now, lastPopped[:], 1, 0)
	return lastPopped[0].Bytes
}

func (q *Queue) charge(cost int) {
	lastPopped[0].Cost = cost
	q.Charge(lastPopped[:])
}

func queueOf(frames int) *Queue {
	return newQueue(newMemory(make([]byte, frames*(mark+1)), mark+1), nil)
}

func TestFlowsShareWhatTheirFramesCost(t *testing.T) {
	q := queueOf(4000)
	for range 2000 {
		q.push(0, frameOf(0, 0))
		q.push(0, frameOf(1, 1))
	}
	var served [2]int
	for range 1100 {
		flow := q.pop(0)[mark]
		served[flow]++
		q.charge([]int{1500, 150}[flow])
	}
	if served[0] < 95 || served[0] > 105 {
		t.Errorf("served %v, want a tenth as many of the dear frames", served)
	}
}

func TestBatchesAreAsFairAsSingleFrames(t *testing.T) {
	q := queueOf(40_000)
	for range 20_000 {
		q.push(0, frameOf(0, 0))
		q.push(0, frameOf(1, 1))
	}
	var batch [maxBatch]packet.Frame
	var cost [2]int
	for range 300 {
		frames := q.Pop(0, batch[:], 1<<20, 0)
		for i := range frames {
			flow := frames[i].Bytes[mark]
			frames[i].Cost = []int{15, 3}[flow]
			cost[flow] += frames[i].Cost
		}
		q.Charge(frames)
	}
	if max(cost[0], cost[1]) > min(cost[0], cost[1])+2*quantum {
		t.Errorf("the flows have had %v bytes of the link", cost)
	}
}

func TestOnlyAStandingQueueLosesFrames(t *testing.T) {
	q := queueOf(1000)
	pushed, popped := 0, 0
	for now := time.Duration(0); now < 3*time.Second; now += time.Millisecond {
		q.push(now, frameOf(0, 0))
		q.push(now, frameOf(0, 0))
		pushed += 2
		if now%(50*time.Millisecond) == 0 {
			q.push(now, frameOf(1, 1))
			pushed++
			if now > 0 && q.pop(now)[mark] != 1 {
				t.Fatalf("at %v a sparse flow waits", now)
			} else if now > 0 {
				popped++
			}
		}
		q.pop(now)
		q.charge(1500)
		popped++
		if now < 100*time.Millisecond && q.Counters.Late > 0 {
			t.Fatal("a burst has lost a frame")
		}
	}
	if q.Counters.Late == 0 || q.Counters.Overflowed == 0 || pushed != popped+q.Len()+int(q.Counters.Late+q.Counters.Overflowed) {
		t.Errorf("of %d, %d left, %d wait, %d were late and %d overflowed", pushed, popped, q.Len(), q.Counters.Late, q.Counters.Overflowed)
	}
}

func TestExpireTakesOnlyOldFrames(t *testing.T) {
	q := queueOf(100)
	for i := range 30 {
		q.push(time.Duration(i), frameOf(byte(i%3), byte(i)))
	}
	if n := q.Expire(20); n != 20 || q.Len() != 10 {
		t.Fatalf("%d expired and %d are left", n, q.Len())
	}
	for q.Len() > 0 {
		if frame := q.pop(30); frame[mark] < 20 {
			t.Errorf("frame %d is left", frame[mark])
		}
	}
}

func TestCoDelGivesSendersTimeToAnswer(t *testing.T) {
	const ms = time.Millisecond
	// The wait grows half as fast as time, so a drop comes after two targets and an interval.
	for _, c := range []struct {
		protocol        byte
		roundTrip, drop time.Duration
	}{{packet.TCP, 0, 110 * ms}, {packet.TCP, 20 * ms, 440 * ms}, {packet.TCP, 600 * ms, 2000 * ms}, {packet.UDP, 20 * ms, 120 * ms}, {packet.UDP, 600 * ms, 1800 * ms}} {
		frame := make([]byte, 54)
		copy(frame[12:], []byte{8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, c.protocol})
		q, now := newQueue(newMemory(make([]byte, 8000*len(frame)), len(frame)), nil), time.Duration(0)
		q.SetPath(0, c.roundTrip, false)
		for ; q.Counters.Late == 0; now += ms {
			q.push(now, frame)
			q.push(now, frame)
			q.pop(now)
		}
		if now.Round(10*ms) != c.drop {
			t.Errorf("%+v: the first drop comes after %v", c, now)
		}
	}
}
