package queue

import (
	"slices"
	"testing"
	"time"

	"refrain/internal/packet"
	"refrain/internal/rate"
)

// A line is a Link on which each frame costs a share of its size.
type line struct {
	*Shaper
	now     time.Duration
	share   float64
	batches []int
	bytes   int
}

func newLine(bits int, share float64) *line {
	l := &line{now: time.Second, share: share}
	l.Shaper = NewShaper(l, new(rate.Pacer), newMemory(make([]byte, LinkMemory), 1514), nil)
	l.Configure(Options{Rate: bits})
	return l
}

func (l *line) Up() bool   { return true }
func (l *line) Fits() bool { return true }

func (l *line) Send(frames []packet.Frame) {
	l.batches = append(l.batches, len(frames))
	for i := range frames {
		frames[i].Cost = int(l.share * float64(len(frames[i].Bytes)))
		l.Charge(l.now, frames[i].Cost)
		l.bytes += frames[i].Cost + rate.Framing
	}
}

func (l *line) offer(frames int) {
	l.Offer(l.now, slices.Repeat([]packet.Frame{*packet.Describe(make([]byte, 1514))}, frames))
}

func TestABatchThatTheLinkHasTimeForIsNotQueued(t *testing.T) {
	l := newLine(100e6, 1)
	l.offer(20)
	l.offer(20)
	if !slices.Equal(l.batches, []int{20}) || l.Queue.Len() != 20 {
		t.Errorf("batches of %v have left, and %d frames wait", l.batches, l.Queue.Len())
	}
	l.now += time.Second
	l.offer(1)
	if len(l.batches) > 1 {
		t.Error("a frame has passed those that wait")
	}
}

func TestAQueueIsServedInBatchesAndKeepsTheRate(t *testing.T) {
	for _, share := range []float64{1, 0.05} {
		const bits, span = 1e9, 100 * time.Millisecond
		l := newLine(bits, share)
		for end := l.now + span; l.now < end; l.now += time.Millisecond {
			for busy := true; busy; busy, _ = l.Serve(l.now, maxBatch) {
				l.offer(500 - l.Queue.Len())
			}
			if ahead := l.Free() - l.now; ahead > 2*rate.TimeFor(1514, bits)+maxBatch*rate.TimeFor(0, bits) {
				t.Fatalf("at %v of their size, frames have been sent for %v ahead", share, ahead)
			}
		}
		frames := 0
		for _, n := range l.batches {
			frames += n
		}
		if sent := 8 * float64(l.bytes) / span.Seconds(); sent < bits || sent > 1.03*bits || frames < 8*len(l.batches) {
			t.Errorf("at %v of their size, %.3g bit/s have left as %d frames in %d batches", share, sent, frames, len(l.batches))
		}
	}
}
