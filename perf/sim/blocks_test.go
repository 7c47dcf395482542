package sim

import (
	"slices"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/rate"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

// The download turns from repeats to noise and back, so that its batches are often far dearer than expected.
func TestACallWaitsForNoMoreThanTwoDatagramsOfABlock(t *testing.T) {
	const bits, every = 5_000_000, 20 * time.Millisecond
	settings := dataplane.DefaultSettings()
	if err := settings.Assign("store-size=8MiB", "wan-rate=5mbit"); err != nil {
		t.Fatal(err)
	}
	p := pair.New(settings, 1)
	defer p.Close()
	var sentAt, longest time.Duration
	p.Sites[1].Receive = func(frame []byte) {
		if len(frame) < 300 {
			longest = max(longest, p.Now-sentAt)
		}
	}
	var free time.Duration // of a line with that rate
	p.Carry = func(from int, frame []byte) {
		delay := time.Duration(0)
		if from == 0 {
			free = max(free, p.Now) + rate.TimeFor(len(frame), bits)
			delay = free - p.Now
		}
		p.Deliver(1-from, delay, frame)
	}
	if err := p.Connect(); err != nil {
		t.Fatal(err)
	}
	p.RunUntil(p.Now + 5*time.Second)
	download, call := traffic.Flow{Number: 1}, traffic.Flow{Number: 2}
	for part := range slices.Chunk(noise, 40*traffic.MSS) {
		for payload := range slices.Chunk(slices.Concat(words[:60*traffic.MSS], part), traffic.MSS) {
			if len(payload) == traffic.MSS {
				p.Send(0, download.Segment(nil, payload))
			}
		}
		for p.RunUntil(p.Now); p.Sites[0].Stats().Queued > 0; p.RunUntil(p.Now + every) {
			sentAt = p.Now
			p.Send(0, call.Datagram(nil, noise[p.Now%1000:][:160]))
		}
	}
	c := p.Sites[0].Stats().Encoder
	if longest > 2*rate.TimeFor(1514, bits)+time.Millisecond || c.Passed < 10 || c.TrainFrames < 4*c.Trains {
		t.Errorf("it has waited for %v; %d have passed, and %d trains have %d frames", longest, c.Passed, c.Trains, c.TrainFrames)
	}
}
