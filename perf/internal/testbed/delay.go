//go:build linux

package testbed

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A Line is a long, slow cable.
type Line struct {
	Delay time.Duration // one way
	Rate  int           // bits a second
	// Loss is the share of frames that is lost in each direction, in bursts of this mean length.
	Loss, Burst float64
	// Jitter is the most that a frame is late. They stay in order.
	Jitter time.Duration
	// Reordering is the share that comes a millisecond late.
	Reordering float64
	// RateNow, if set, replaces Rate, and may change while the line is in use.
	RateNow *atomic.Int64
	// Cut, if set, says when every frame is lost.
	Cut *atomic.Bool
	// Tap, if set, sees, and may change, each frame that enters by the first port (0) or the second (1).
	Tap func(port int, frame []byte)
}

// longestQueue is how much may wait for a Line's rate before it drops.
const longestQueue = 100 * time.Millisecond

// Connect joins two ports by the line, until stop is called. Their senders must not leave checksums or segmenting to offload.
func (l Line) Connect(n *Namespace, first, second string) (stop func(), err error) {
	var ports [2]*Raw
	for i, name := range []string{first, second} {
		if ports[i], err = n.Raw(name, 50*time.Millisecond); err != nil {
			return nil, err
		}
	}
	type timedFrame struct {
		at    time.Time
		bytes []byte
		late  bool
	}
	var stopped atomic.Bool
	var running sync.WaitGroup
	for i, from := range ports {
		underWay := make(chan timedFrame, 1<<16)
		running.Go(func() {
			defer close(underWay)
			fate := newFate(l, rand.Uint64())
			for free := time.Now(); !stopped.Load(); {
				frame, now := from.Receive(), time.Now()
				if frame == nil || free.Sub(now) > longestQueue || l.Cut != nil && l.Cut.Load() {
					continue
				}
				if l.Tap != nil {
					l.Tap(i, frame)
				}
				free = now.Add(max(free.Sub(now), 0) + time.Duration(8*len(frame))*time.Second/time.Duration(l.rate()))
				if !fate.loses() {
					underWay <- timedFrame{free.Add(l.Delay + time.Duration(fate.random.Int64N(int64(l.Jitter)+1))), slices.Clone(frame), fate.delays()}
				}
			}
		})
		running.Go(func() {
			for frame := range underWay {
				time.Sleep(time.Until(frame.at))
				send := func() { _ = ports[1-i].Send(frame.bytes) } // a line may lose frames
				if frame.late {
					running.Go(func() {
						time.Sleep(time.Millisecond)
						send()
					})
				} else {
					send()
				}
			}
		})
	}
	return func() {
		stopped.Store(true)
		running.Wait()
		ports[0].Close()
		ports[1].Close()
	}, nil
}

func (l Line) rate() int64 {
	if l.RateNow != nil {
		return l.RateNow.Load()
	}
	return int64(l.Rate)
}

// A fate decides what befalls the frames of one direction, by Gilbert's model of two states.
type fate struct {
	Line
	random *rand.Rand
	losing bool
}

func newFate(l Line, seed uint64) *fate {
	return &fate{Line: l, random: rand.New(rand.NewPCG(seed, 1))}
}

func (f *fate) loses() bool {
	switch chance := f.random.Float64(); {
	case f.Burst <= 1:
		f.losing = chance < f.Loss
	case f.losing:
		f.losing = chance >= 1/f.Burst
	default:
		f.losing = chance < f.Loss/(1-f.Loss)/f.Burst
	}
	return f.losing
}

func (f *fate) delays() bool { return f.random.Float64() < f.Reordering }
