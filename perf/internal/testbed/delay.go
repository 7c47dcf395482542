//go:build linux

package testbed

import (
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"refrain/perf/internal/line"
)

// A Line is a long, slow cable.
type Line = line.Line

// Connect joins two ports by a line, until stop is called. Their senders must not leave checksums or segmenting to offload.
func (n *Namespace) Connect(l Line, first, second string) (stop func(), err error) {
	var ports [2]*Raw
	for i, name := range []string{first, second} {
		if ports[i], err = n.Raw(name, 50*time.Millisecond); err != nil {
			return nil, err
		}
	}
	type timedFrame struct {
		at    time.Duration
		bytes []byte
		late  bool // later ones may pass it
	}
	var stopped atomic.Bool
	var running sync.WaitGroup
	origin := time.Now()
	for i, from := range ports {
		underWay := make(chan timedFrame, 1<<16)
		running.Go(func() {
			defer close(underWay)
			for way := l.Way(i, rand.Uint64()); !stopped.Load(); {
				frame := from.Receive()
				if frame == nil {
					continue
				}
				if at, ok := way.Carry(time.Since(origin), frame); ok {
					underWay <- timedFrame{at, slices.Clone(frame), rand.Float64() < l.Reordering}
				}
			}
		})
		running.Go(func() {
			for frame := range underWay {
				if stopped.Load() {
					continue
				}
				time.Sleep(frame.at - time.Since(origin))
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
