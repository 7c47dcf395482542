package protocol

// A Room is what the decoder of a lane remembers, and so what its encoder may use.
type Room struct {
	Flows   int // a power of two; each has two headers
	History int // of the zstd stream, in bytes; with zero there is none
}

// These are the histories that an encoder can keep to.
const ShortHistory, LongHistory = 1 << 20, 4 << 20

// LeastRoom is what a hub has for each lane at the start of an epoch, and MostRoom the most that it gives.
var (
	LeastRoom = Room{Flows: 32}
	MostRoom  = Room{Flows: 2048, History: ShortHistory}
)

// Demand has the totals from which a Room is chosen.
type Demand struct {
	Records uint64
	Flows   uint64 // that have been new to the table
	Packed  uint64 // bytes, by zstd
}
