package flows

import (
	"iter"
	"time"

	"refrain/internal/packet"
)

// A Counter is a Table with only the counts, for the flows that no encoder sees: a bridge's, and those to the LAN.
type Counter struct {
	table  Table
	counts []Count // nil until the first frame

	shortFrames uint // in this window
	windowEnd   time.Duration
}

// Add takes a frame with its bytes on the LAN and on the link. A stage that answers for a host makes either zero.
func (c *Counter) Add(now time.Duration, f *packet.Frame, frameBytes, recordBytes int) {
	if c.Skips(now, len(f.Bytes)) {
		return
	}
	if c.counts == nil {
		c.counts = make([]Count, Slots)
		c.table.Resize(Slots, nil, nil)
	}
	weight := c.weigh(now, len(f.Bytes))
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

// A flood of short frames is sampled, since it would take a third longer if each were counted.
const short, window, exactly, oneIn = 256, time.Millisecond, 100, 31

// Skips reports whether the next frame falls outside that sample, and is then done with it. Otherwise Add must follow.
func (c *Counter) Skips(now time.Duration, size int) bool {
	next := c.shortFrames + 1
	if size >= short || now >= c.windowEnd || next <= exactly || next%oneIn == 0 {
		return false
	}
	c.shortFrames = next
	return true
}

// weigh returns how many frames one in the sample stands for.
func (c *Counter) weigh(now time.Duration, size int) uint64 {
	if size >= short {
		return 1
	}
	if now >= c.windowEnd {
		c.shortFrames, c.windowEnd = 0, now+window
	}
	c.shortFrames++
	if c.shortFrames <= exactly {
		return 1
	}
	return oneIn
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
