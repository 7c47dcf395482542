package accelerate

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"

	"refrain/internal/tcp"
)

// A Reason says whether a connection is accelerated and, if not, why.
type Reason uint8

// The reasons.
const (
	Unseen Reason = iota // its handshake has not passed, or not lately
	Accelerated
	Off
	Unpaced
	PeerDeclined
	Exempt
	OddOptions
	Full
	Broken     // it was accelerated, until the node had to reset it
	HandedBack // or has left it to its hosts
)

func (r Reason) String() string {
	return [...]string{"no-handshake", "yes", "off", "unpaced", "peer", "rule", "options", "full", "reset", "handed-back"}[r]
}

// Reasons remembers them for recent connections. It is safe for concurrent use.
type Reasons struct {
	seed  maphash.Seed
	slots [1 << 16]atomic.Uint64 // a hash, with the reason in its low byte
}

// NewReasons returns one that knows no connection.
func NewReasons() *Reasons { return &Reasons{seed: maphash.MakeSeed()} }

func (r *Reasons) slot(local, remote netip.AddrPort) (slot *atomic.Uint64, tag uint64) {
	hash := maphash.Comparable(r.seed, tcp.KeyOf(local, remote, 0)) // flows are listed without their VLANs
	return &r.slots[hash>>48], hash &^ 0xff
}

func (r *Reasons) set(k tcp.Key, reason Reason) {
	slot, tag := r.slot(k.Ends())
	slot.Store(tag | uint64(reason))
}

// Of takes the end of a connection that is on this LAN, and the other.
func (r *Reasons) Of(local, remote netip.AddrPort) Reason {
	slot, tag := r.slot(local, remote)
	if word := slot.Load(); word&^0xff == tag {
		return Reason(word)
	}
	return Unseen
}
