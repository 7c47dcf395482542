package flows

import (
	"iter"
	"time"

	"refrain/internal/packet"
)

// A Counter is a Table with only the counts, for the flows that no encoder sees: a bridge's, and those to the LAN.
type Counter struct {
	table  Table
	counts [Slots]Count

	shortFrames uint // in this window
	windowEnd   time.Duration
}

// Add takes a frame with its bytes on the LAN and on the link. A stage that answers for a host makes either zero.
func (c *Counter) Add(now time.Duration, f *packet.Frame, frameBytes, recordBytes int) {
	weight := c.weigh(now, len(f.Bytes))
	if weight == 0 {
		return
	}
	slot := c.table.Slot(f)
	if !c.table.Holds(slot, f) {
		slot = c.table.Add(f, func(slot int) *Count { return &c.counts[slot] })
		c.counts[slot] = Count{}
	}
	count := &c.counts[slot]
	if frameBytes > 0 {
		count.Frames += weight
	}
	count.FrameBytes += weight * uint64(frameBytes)
	count.RecordBytes += weight * uint64(recordBytes)
	count.LastUsed = uint64(now) + 1
}

// weigh samples a flood of short frames, which would take a third longer if each were counted.
func (c *Counter) weigh(now time.Duration, size int) uint64 {
	const short, window, exactly, oneIn = 256, time.Millisecond, 100, 31
	if size >= short {
		return 1
	}
	if now >= c.windowEnd {
		c.shortFrames, c.windowEnd = 0, now+window
	}
	c.shortFrames++
	switch {
	case c.shortFrames <= exactly:
		return 1
	case c.shortFrames%oneIn == 0:
		return oneIn
	}
	return 0
}

// All returns the flows in the table.
func (c *Counter) All() iter.Seq2[*Name, *Count] {
	return func(yield func(*Name, *Count) bool) {
		for slot := range c.counts {
			if count := &c.counts[slot]; count.LastUsed != 0 && !yield(c.table.Name(slot), count) {
				return
			}
		}
	}
}
