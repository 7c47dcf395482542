// Package line models a WAN link: its rate, its queue, its delay and its loss. It does no I/O and is told
// the time, so the test bed and the simulator have the same links.
package line

import (
	"cmp"
	"math/rand/v2"
	"sort"
	"sync/atomic"
	"time"
)

// A Line is a long, slow cable. It carries frames out (0) and back (1).
type Line struct {
	Delay time.Duration // one way
	Rate  int           // bits a second
	// BackRate, if set, is that of the way back.
	BackRate int
	// Buffer is how many bytes may wait for the rate. By default, as many as take 100 ms.
	Buffer int
	// Policed says that none waits: what is over the rate is dropped, beyond a burst of Buffer.
	Policed bool
	// Loss is the share of frames that is lost in each direction, in bursts of this mean length.
	Loss, Burst float64
	// Jitter is the most that a frame is late. They stay in order.
	Jitter time.Duration
	// Reordering is the share that the test bed makes a millisecond late.
	Reordering float64

	// Steps replace the delay, and the rate of the way out, from when Begun is set.
	Steps []Step
	Begun *atomic.Bool
	// Cut, if set, says when every frame is lost.
	Cut *atomic.Bool
	// Tap, if set, sees, and may change, each frame that enters.
	Tap func(way int, frame []byte)
}

// A Step is how a Line is from some time on. Without a Rate, it stalls until the next.
type Step struct {
	At    time.Duration
	Rate  int
	Delay time.Duration
}

const usualQueue = 100 * time.Millisecond

// DelayAt returns the delay at a time after Begun.
func (l Line) DelayAt(t time.Duration) time.Duration {
	step, _ := (&Way{Line: l, begun: true}).stepAt(t)
	return step.Delay
}

// A Way is one direction of a Line. It belongs to one goroutine.
type Way struct {
	Line
	way    int
	random *rand.Rand

	begun   bool
	begunAt time.Duration
	waiting []departure
	bytes   int // that wait
	free    time.Duration
	last    time.Duration // the latest arrival
	losing  bool          // in Gilbert's model of two states
}

type departure struct {
	at   time.Duration
	size int
}

// Way returns one of the line's directions.
func (l Line) Way(way int, seed uint64) *Way {
	return &Way{Line: l, way: way, random: rand.New(rand.NewPCG(seed, uint64(way)))}
}

// Carry returns when a frame that enters now arrives, if it does.
func (w *Way) Carry(now time.Duration, frame []byte) (at time.Duration, ok bool) {
	if !w.begun && w.Begun != nil && w.Begun.Load() {
		w.begun, w.begunAt = true, now
	}
	if w.isFull(now) || w.Cut != nil && w.Cut.Load() {
		return 0, false
	}
	if w.Tap != nil {
		w.Tap(w.way, frame)
	}
	w.free = w.finish(max(w.free, now), len(frame))
	w.waiting = append(w.waiting, departure{w.free, len(frame)})
	w.bytes += len(frame)
	if w.loses() {
		return 0, false
	}
	leaves := w.free
	if w.Policed {
		leaves = now
	}
	step, _ := w.stepAt(leaves)
	w.last = max(w.last, leaves+step.Delay+time.Duration(w.random.Int64N(int64(w.Jitter)+1)))
	return w.last, true
}

func (w *Way) isFull(now time.Duration) bool {
	for len(w.waiting) > 0 && w.waiting[0].at <= now {
		w.bytes -= w.waiting[0].size
		w.waiting = w.waiting[1:]
	}
	if w.Buffer > 0 {
		return w.bytes > w.Buffer
	}
	return w.free-now > usualQueue
}

// stepAt also returns when the step ends. The last one never does.
func (w *Way) stepAt(t time.Duration) (step Step, until time.Duration) {
	step, until = Step{Rate: w.Rate, Delay: w.Delay}, 1<<62
	if w.begun {
		next := sort.Search(len(w.Steps), func(i int) bool { return w.begunAt+w.Steps[i].At > t })
		if next > 0 {
			step = w.Steps[next-1]
		}
		if next < len(w.Steps) {
			until = w.begunAt + w.Steps[next].At
		}
	}
	if w.way == 1 {
		step.Rate = cmp.Or(w.BackRate, w.Rate)
	}
	return step, until
}

// finish returns when so many bytes have been sent, from t on.
func (w *Way) finish(t time.Duration, size int) time.Duration {
	for bits := 8 * float64(size); ; {
		step, until := w.stepAt(t)
		room := (until - t).Seconds() * float64(step.Rate)
		if bits <= room {
			return t + time.Duration(bits/float64(step.Rate)*float64(time.Second))
		}
		bits, t = bits-room, until
	}
}

func (w *Way) loses() bool {
	switch chance := w.random.Float64(); {
	case w.Burst <= 1:
		w.losing = chance < w.Loss
	case w.losing:
		w.losing = chance >= 1/w.Burst
	default:
		w.losing = chance < w.Loss/(1-w.Loss)/w.Burst
	}
	return w.losing
}
