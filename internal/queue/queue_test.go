package queue

import (
	"testing"
	"time"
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

func TestCoDelGivesALongPathTimeToAnswer(t *testing.T) {
	firstDrop := func(roundTrip time.Duration) time.Duration {
		q := newQueue(8000)
		q.SetPath(0, roundTrip)
		now := time.Duration(0)
		for ; q.Counters.Late == 0; now += time.Millisecond {
			q.Push(now, frameOf(0, 0))
			q.Push(now, frameOf(0, 0))
			q.Pop(now)
		}
		return now.Round(10 * time.Millisecond)
	}
	// The wait grows half as fast as time, so a drop comes after two targets and an interval.
	if short, long := firstDrop(0), firstDrop(600*time.Millisecond); short != 110*time.Millisecond || long != 1800*time.Millisecond {
		t.Errorf("the first drops come after %v and %v", short, long)
	}
}
