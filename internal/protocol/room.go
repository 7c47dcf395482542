package protocol

import "encoding/binary"

// A Room is what the decoder of a lane remembers, and so what its encoder may use.
type Room struct {
	Flows   int // a power of two; each has two headers
	History int // of the zstd stream, in bytes; with zero there is none
}

// These are the histories that an encoder can keep to.
const (
	ShortHistory = 1 << 20
	LongHistory  = 4 << 20
)

// LeastRoom is what a hub has for each lane at the start of an epoch, and MostRoom the most that it gives.
var (
	LeastRoom = Room{Flows: 32}
	MostRoom  = Room{Flows: 2048, History: ShortHistory}
)

// An Offer is a hub's word of what it has for a lane.
type Offer struct {
	Serial uint64
	Room
	Floor uint64 // the position below which it keeps nothing
}

// ParseOffer reads one, and cuts its room down to what an encoder can keep to.
func ParseOffer(message []byte, mostFlows int) (o Offer, ok bool) {
	var flows, history uint64
	for _, field := range []*uint64{&o.Serial, &flows, &history, &o.Floor} {
		var size int
		if *field, size = binary.Uvarint(message); size <= 0 {
			return o, false
		}
		message = message[size:]
	}
	o.Flows = int(min(flows, uint64(mostFlows)))
	if history >= ShortHistory {
		o.History = ShortHistory
	}
	return o, flows&(flows-1) == 0 && o.Flows >= LeastRoom.Flows
}

// Demand has the totals from which a Room is chosen.
type Demand struct {
	Records uint64
	Flows   uint64 // that have been new to the table
	Packed  uint64 // bytes, by zstd
}
