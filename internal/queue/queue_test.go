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

func newQueue(frames int) *Queue { return New(make([]byte, frames*(mark+1)), mark+1) }

func TestFlowsShareWhatTheirFramesCost(t *testing.T) {
	q := newQueue(4000)
	for range 2000 {
		q.Push(0, frameOf(0, 0))
		q.Push(0, frameOf(1, 1))
	}
	var served [2]int
	for range 1100 {
		flow := q.Pop(0)[mark]
		served[flow]++
		q.Charge([]int{1500, 150}[flow])
	}
	if served[0] < 95 || served[0] > 105 {
		t.Errorf("served %v, want a tenth as many of the dear frames", served)
	}
}

func TestOnlyAStandingQueueLosesFrames(t *testing.T) {
	q := newQueue(1000)
	pushed, popped := 0, 0
	for now := time.Duration(0); now < 3*time.Second; now += time.Millisecond {
		q.Push(now, frameOf(0, 0))
		q.Push(now, frameOf(0, 0))
		pushed += 2
		if now%(50*time.Millisecond) == 0 {
			q.Push(now, frameOf(1, 1))
			pushed++
			if now > 0 && q.Pop(now)[mark] != 1 {
				t.Fatalf("at %v a sparse flow waits", now)
			} else if now > 0 {
				popped++
			}
		}
		q.Pop(now)
		q.Charge(1500)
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
	q := newQueue(100)
	for i := range 30 {
		q.Push(time.Duration(i), frameOf(byte(i%3), byte(i)))
	}
	if n := q.Expire(20); n != 20 || q.Len() != 10 {
		t.Fatalf("%d expired and %d are left", n, q.Len())
	}
	for q.Len() > 0 {
		if frame := q.Pop(30); frame[mark] < 20 {
			t.Errorf("frame %d is left", frame[mark])
		}
	}
}

func TestCoDelGivesTCPOnALongPathTimeToAnswer(t *testing.T) {
	const ms = time.Millisecond
	// The wait grows half as fast as time, so a drop comes after two targets and an interval.
	for _, c := range []struct {
		protocol        byte
		roundTrip, drop time.Duration
	}{{packet.TCP, 0, 110 * ms}, {packet.TCP, 600 * ms, 1800 * ms}, {packet.UDP, 600 * ms, 110 * ms}} {
		frame := make([]byte, 54)
		copy(frame[12:], []byte{8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, c.protocol})
		q, now := New(make([]byte, 8000*len(frame)), len(frame)), time.Duration(0)
		q.SetPath(0, c.roundTrip)
		for ; q.Counters.Late == 0; now += ms {
			q.Push(now, frame)
			q.Push(now, frame)
			q.Pop(now)
		}
		if now.Round(10*ms) != c.drop {
			t.Errorf("%+v: the first drop comes after %v", c, now)
		}
	}
}
