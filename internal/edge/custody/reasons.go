package custody

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"
)

// A Reason says whether a connection is accelerated and, if not, why.
type Reason uint8

// The reasons.
const (
	Unseen Reason = iota // its handshake has not passed, or not lately
	Accelerated
	Off
	Unpaced
	Contested
	PeerDeclined
	Exempt
	OddOptions
	Full
	Broken // it was accelerated, until the node had to reset it
)

func (r Reason) String() string {
	return [...]string{"no-handshake", "yes", "off", "unpaced", "contested", "peer", "rule", "options", "full", "reset"}[r]
}

// Reasons remembers them for recent connections. It is safe for concurrent use.
type Reasons struct {
	seed  maphash.Seed
	slots [1 << 16]atomic.Uint64 // a hash, with the reason in its low byte
}

// NewReasons returns one that knows no connection.
func NewReasons() *Reasons { return &Reasons{seed: maphash.MakeSeed()} }

func (r *Reasons) slot(k key) (slot *atomic.Uint64, tag uint64) {
	k.vlans = 0 // flows are listed without them
	hash := maphash.Comparable(r.seed, k)
	return &r.slots[hash>>48], hash &^ 0xff
}

func (r *Reasons) set(k key, reason Reason) {
	slot, tag := r.slot(k)
	slot.Store(tag | uint64(reason))
}

// Of takes the end of a connection that is on this LAN, and the other.
func (r *Reasons) Of(local, remote netip.AddrPort) Reason {
	slot, tag := r.slot(keyOf(local, remote, 0))
	if word := slot.Load(); word&^0xff == tag {
		return Reason(word)
	}
	return Unseen
}
