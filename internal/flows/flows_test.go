package flows

import (
	"testing"
	"time"

	"refrain/internal/packet"
)

func frameOf(station uint16, size int) *packet.Frame {
	bytes := make([]byte, size)
	bytes[10], bytes[11] = byte(station>>8), byte(station)
	return packet.Describe(bytes)
}

func TestAFloodIsCountedBySample(t *testing.T) {
	c, f := new(Counter), frameOf(1, 60)
	const frames = 100_000
	for i := range frames {
		if now := time.Duration(i) * 100; !c.Skips(now, 60) {
			c.Add(now, f, 60, 10)
		}
	}
	counted := uint64(0)
	for _, count := range c.All() {
		counted += count.Frames
	}
	if counted < frames*99/100 || counted > frames*101/100 {
		t.Errorf("%d frames are counted as %d", frames, counted)
	}
}

func TestABusyFlowOutlastsManyBriefOnes(t *testing.T) {
	c, busy := new(Counter), frameOf(0, 1000)
	const brief = 10 * Slots
	for i := range uint16(brief) {
		c.Add(time.Duration(2*int(i)), busy, 1000, 0)
		c.Add(time.Duration(2*int(i)+1), frameOf(1+i, 1000), 1000, 0)
	}
	flows, most := 0, uint64(0)
	for _, count := range c.All() {
		flows, most = flows+1, max(most, count.Frames)
	}
	if flows != Slots || most != brief {
		t.Errorf("of %d flows, the busiest has %d frames", flows, most)
	}
}
