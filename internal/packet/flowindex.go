package packet

const (
	// FlowSlots is the size of a FlowIndex.
	FlowSlots = 4096
	// FlowWays is how many slots in a row a flow may have.
	FlowWays = 4
)

// A FlowIndex has the key of the flow in each slot of a table, or zero.
type FlowIndex [FlowSlots]uint64

// FlowKey is a FlowHash that is never zero.
func (l *Layout) FlowKey(frame []byte) uint64 { return l.FlowHash(frame) | 1<<63 }

// Slot returns where a flow is or, if it is absent, the first slot that it may have.
// Which way that is cannot be predicted, so this does not branch on it.
func (x *FlowIndex) Slot(key uint64) int {
	first := key % FlowSlots &^ (FlowWays - 1)
	ways := (*[FlowWays]uint64)(x[first:])
	return int(first) | oneIf(ways[1] == key) | oneIf(ways[2] == key)<<1 | 3*oneIf(ways[3] == key)
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// Stations returns a frame's Ethernet addresses, or zeros if it is too short.
func Stations(frame []byte) (from, to [6]byte) {
	if len(frame) < EthernetSize {
		return from, to
	}
	return [6]byte(frame[6:]), [6]byte(frame)
}
