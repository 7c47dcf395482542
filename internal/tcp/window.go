package tcp

import (
	"math"
	"time"
)

const (
	// InitialWindow is in segments.
	InitialWindow = 10
	leastWindow   = 4

	// CUBIC's constants.
	cubicGrowth, cubicDecrease = 0.4, 0.7
	renoGrowth                 = 3 * (1 - cubicDecrease) / (1 + cubicDecrease)
)

// A Window is a congestion window, as CUBIC keeps it (RFC 9438).
type Window struct {
	Size           int
	threshold, mss int
	doubling       bool

	plateau, reno float64       // in bytes: where the last loss came, and where Reno would be
	untilPlateau  time.Duration // which runs only while the window is in use
	grownAt       time.Duration
}

// NewWindow returns one of so many bytes, in slow start.
func NewWindow(size, mss int) Window { return Window{Size: size, threshold: MaxHeld, mss: mss} }

// Grow takes the news that so many bytes have arrived, of a flight that has made use of the window.
func (w *Window) Grow(now time.Duration, acked int, trip *RoundTrip) {
	if w.Size < w.threshold {
		w.doubling = !trip.queued()
		if !w.doubling {
			acked /= 4
		}
		w.Size = min(w.Size+acked, w.threshold)
		return
	}
	w.untilPlateau -= min(now-w.grownAt, trip.Smoothed)
	w.grownAt = now
	size, t := float64(w.Size), (trip.Smoothed - w.untilPlateau).Seconds()
	share := min(float64(acked)/size, 1)
	target := min(w.plateau+cubicGrowth*float64(w.mss)*t*t*t, 1.5*size)
	w.reno += renoGrowth * float64(w.mss) * share
	w.Size = min(int(max(size+math.Ceil((target-size)*share), w.reno, size)), MaxHeld)
}

// Shrink takes a sign of congestion, which came with so many bytes in flight.
func (w *Window) Shrink(flight int) {
	w.plateau = float64(min(w.Size, flight))
	if w.Size < w.threshold && w.doubling { // slow start has run on while the sign was on its way
		w.plateau *= cubicDecrease
	}
	w.Size = max(int(w.plateau*cubicDecrease), leastWindow*w.mss)
	w.threshold, w.reno = w.Size, float64(w.Size)
	w.untilPlateau = time.Duration(math.Cbrt((w.plateau-w.reno)/float64(w.mss)/cubicGrowth) * float64(time.Second))
}

// restart goes back to slow start, from at most so many segments.
func (w *Window) restart(segments int) { w.Size = min(w.Size, segments*w.mss) }

func (w *Window) endSlowStart() {
	if w.Size < w.threshold && w.Size > 2*InitialWindow*w.mss {
		w.threshold, w.untilPlateau = w.Size, 0
		w.plateau, w.reno = float64(w.Size), float64(w.Size)
	}
}
