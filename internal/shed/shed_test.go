package shed

import (
	"testing"
	"time"
)

const (
	ring  = 2048
	batch = 64
	steps = 8
)

// A worker takes 4 µs for a frame at full effort, and 0.8 at the last step.
type worker struct {
	Governor
	now              time.Duration
	waiting, longest float64
	frames, shed     float64 // shed counts steps, for each frame
}

// serve runs the worker for a while. arrive is told how long a batch took and how many frames it had.
func (w *worker) serve(d time.Duration, arrive func(took time.Duration, served float64) float64) {
	w.Steps = steps
	w.frames = 0
	w.shed = 0
	for end := w.now + d; w.now < end; {
		step := w.Next(w.now, w.waiting/ring)
		served := min(w.waiting, batch)
		took := time.Microsecond + time.Duration(served*float64(4000-400*step))
		w.now += took
		w.waiting += arrive(took, served) - served
		w.longest = max(w.longest, w.waiting)
		w.frames += served
		w.shed += served * float64(step)
	}
}

func every(gap time.Duration) func(time.Duration, float64) float64 {
	return func(took time.Duration, _ float64) float64 { return float64(took) / float64(gap) }
}

func TestItShedsNoMoreThanItMust(t *testing.T) {
	for gap, need := range map[time.Duration]float64{5000: 0, 3600: 1, 2400: 4, 1230: 6.9, 900: 7.75} {
		var w worker
		w.serve(2*time.Second, every(gap))
		if mean := w.shed / w.frames; w.longest >= ring || mean > need+0.1 {
			t.Errorf("a frame every %v: %.2f steps where %.2f do, and up to %.0f frames waited", gap, mean, need, w.longest)
		}
		w.serve(10*time.Millisecond, every(8*time.Microsecond))
		w.serve(time.Second, every(8*time.Microsecond))
		if w.shed > 0 {
			t.Errorf("a frame every %v: it still sheds after it has caught up", gap)
		}
	}
}

func TestAWindowThatStandsIsNoOverload(t *testing.T) {
	for _, window := range []float64{100, 1000, 1500, 1800} {
		w := worker{waiting: window}
		w.serve(2*time.Second, func(_ time.Duration, served float64) float64 { return served })
		if mean := w.shed / w.frames; mean > 0.1 {
			t.Errorf("a window of %v frames: %.2f steps", window, mean)
		}
	}
}

func TestShortFramesRaiseTheAlarmSooner(t *testing.T) {
	w := worker{Governor: Governor{Short: true}}
	w.serve(time.Second, every(1230))
	if w.longest > ring/2 {
		t.Errorf("%.0f frames waited", w.longest)
	}
}

func TestAFullOutputIsNoOverload(t *testing.T) {
	g := Governor{Steps: steps}
	for now := range time.Duration(100) {
		g.Blocked()
		if shed := g.Next(now, 1); shed != 0 {
			t.Fatalf("%d steps", shed)
		}
	}
}
