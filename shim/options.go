package shim

import (
	"math/bits"
	"net/netip"

	"refrain"
)

// Options steer an Encoder. They may change between any two frames, and the
// decoder need not know them.
type Options struct {
	Selector     refrain.Selector
	Period       int // between anchors
	PeriodOpaque int // the same in payloads that look random; zero skips those
	// These, if set, stand in for those in a frame that is coded by itself, since nothing else finds its short repeats.
	LonePeriod, LonePeriodOpaque int

	BypassBelow int // frames with less IP payload have only their header coded
	Compression Compression
	// Frugal keeps zstd to one level and a shorter history, which saves memory at both ends. Only NewEncoder heeds it.
	Frugal bool

	// Frames from or to these are carried as they are.
	BypassPorts    [][2]uint16 // first and last of each range
	BypassNetworks []netip.Prefix
}

// A Treatment is what the encoder did with a frame.
type Treatment uint8

// The treatments.
const (
	Small          Treatment = iota // bypassed for its size
	Ruled                           // bypassed by a rule
	Skipped                         // bypassed for looking random, or to shed work
	Resembling                      // short, and coded as a difference from an earlier frame of its flow
	Searched                        // at Period
	SearchedOpaque                  // at PeriodOpaque
	Continued                       // all of it went on from the flow's last repeat
	treatments

	// overloaded is bypassed to shed work. Outside, it is Skipped: programs index arrays by treatments, so those cannot grow.
	overloaded = treatments
)

func (t Treatment) bypassed() bool { return t <= Skipped || t == overloaded }

func (t Treatment) searched() bool { return t >= Searched && t <= Continued }

// A Tally counts frames, their bytes, and the bytes in them that were repeats.
type Tally struct{ Frames, Bytes, Matched uint64 }

// Counters are an Encoder's totals.
type Counters struct {
	ByTreatment [treatments]Tally
	// BySize counts searched frames by IP payload: under 64 bytes, under 128, and so on.
	BySize [5]Tally

	RecordBytes      uint64
	PayloadBytes     uint64 // after TCP, UDP or the last header understood
	References       uint64
	BorrowedBytes    uint64 // of the repeats, those that had come from the peer
	CompressionSaved uint64
	Unstored         uint64 // frames that found no free page
	Overloaded       uint64 // frames, among the Skipped, that were bypassed to shed work
	ShedBytes        uint64 // of the frames that got less effort than the options ask

	Trains, TrainFrames uint64
	Blocks              uint64
	Passed              uint64 // frames that have overtaken a long record
	// ByCoder counts the bytes that were given to MinLZ or S2, to zstd, and to zstd with a history.
	ByCoder [3]uint64
}

func sizeClass(n int) int { return min(bits.Len(uint(n/64)), len(Counters{}.BySize)-1) }

func (t *Tally) add(o Tally) {
	t.Frames += o.Frames
	t.Bytes += o.Bytes
	t.Matched += o.Matched
}

// Add adds another lane's counters to c.
func (c *Counters) Add(o *Counters) {
	for i, t := range o.ByTreatment {
		c.ByTreatment[i].add(t)
	}
	for i, t := range o.BySize {
		c.BySize[i].add(t)
	}
	c.RecordBytes += o.RecordBytes
	c.PayloadBytes += o.PayloadBytes
	c.References += o.References
	c.BorrowedBytes += o.BorrowedBytes
	c.CompressionSaved += o.CompressionSaved
	c.Unstored += o.Unstored
	c.Overloaded += o.Overloaded
	c.ShedBytes += o.ShedBytes
	c.Trains += o.Trains
	c.TrainFrames += o.TrainFrames
	c.Blocks += o.Blocks
	c.Passed += o.Passed
	for i, n := range o.ByCoder {
		c.ByCoder[i] += n
	}
}

// Total returns the sum over all treatments.
func (c *Counters) Total() (total Tally) {
	for _, t := range c.ByTreatment {
		total.add(t)
	}
	return total
}
