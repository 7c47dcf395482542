// Package flows has the bounded table in which a worker finds what it knows of a flow.
package flows

import (
	"cmp"
	"net/netip"
	"slices"

	"refrain/internal/packet"
)

const (
	// Slots is the most that a Table has.
	Slots = 4096
	// ways is how many slots in a row a flow may have.
	ways = 4
)

// A Table gives each recent flow a slot, by which its owner indexes arrays of its own. A new flow replaces the idlest of a few.
// It needs a Resize before use.
type Table struct {
	keys  []uint64 // zero in a free slot
	names []Name
}

// Clear forgets all flows.
func (t *Table) Clear() { clear(t.keys) }

// Resize takes a power of two, and tells moved of each flow that stays. Those that were used last do.
func (t *Table) Resize(slots int, lastUsed func(slot int) uint64, moved func(from, to int)) {
	before := *t
	*t = Table{make([]uint64, slots), make([]Name, slots)}
	var taken []int
	for slot, key := range before.keys {
		if key != 0 {
			taken = append(taken, slot)
		}
	}
	slices.SortStableFunc(taken, func(a, b int) int { return cmp.Compare(lastUsed(b), lastUsed(a)) })
	for _, from := range taken {
		first := t.firstSlot(before.keys[from])
		if way := slices.Index(t.keys[first:][:ways], 0); way >= 0 {
			t.keys[first+way], t.names[first+way] = before.keys[from], before.names[from]
			moved(from, first+way)
		}
	}
}

func (t *Table) firstSlot(key uint64) int { return int(key) & (len(t.keys) - ways) }

// A Name is two ports or, without ports, two hosts or stations.
type Name struct {
	From, To       netip.AddrPort // invalid unless the flow is IP
	FromMAC, ToMAC [6]byte
	Protocol       uint8
}

// A Count is what every owner keeps for a slot.
type Count struct {
	LastUsed                        uint64 // on any clock that starts above zero
	Frames, FrameBytes, RecordBytes uint64
}

func keyOf(f *packet.Frame) uint64 { return f.Flow | 1<<63 }

// Slot returns where a frame's flow is or, if it is absent, the first slot that it may have.
// Which way that is cannot be predicted, so this does not branch on it.
func (t *Table) Slot(f *packet.Frame) int {
	key := keyOf(f)
	first := t.firstSlot(key)
	keys := (*[ways]uint64)(t.keys[first:])
	return first | oneIf(keys[1] == key) | oneIf(keys[2] == key)<<1 | 3*oneIf(keys[3] == key)
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// Holds reports whether a slot has the frame's flow.
func (t *Table) Holds(slot int, f *packet.Frame) bool { return t.keys[slot] == keyOf(f) }

// Add gives an absent flow a slot, which its owner must clear.
func (t *Table) Add(f *packet.Frame, count func(slot int) *Count) (slot int) {
	first := t.Slot(f)
	slot = first
	for i := first + 1; i < first+ways; i++ {
		if count(i).LastUsed < count(slot).LastUsed {
			slot = i
		}
	}
	t.keys[slot] = keyOf(f)
	name := &t.names[slot]
	*name = Name{Protocol: f.Protocol}
	name.From, name.To = f.Endpoints(f.Bytes)
	if len(f.Bytes) >= packet.EthernetSize {
		name.FromMAC, name.ToMAC = [6]byte(f.Bytes[6:]), [6]byte(f.Bytes)
	}
	return slot
}

// Name returns that of the flow in a slot.
func (t *Table) Name(slot int) *Name { return &t.names[slot] }
