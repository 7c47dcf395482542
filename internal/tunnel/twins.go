package tunnel

import (
	"net/netip"
	"slices"
	"time"
)

// twinsFor outlasts the pause between two keepalives, which is when idle twins take turns.
const twinsFor = time.Minute

// Twins are two machines with one key. Each takes the session from the other whenever it notices that it has lost it.
type Twins struct {
	There [2]netip.AddrPort // if they have the peer's key
	Here  bool              // this end is one of them
}

type twinWatch struct {
	met           [4]uint64 // the peer's instances before the present one
	there         [2]netip.AddrPort
	thereUntil    time.Duration
	replacedUntil time.Duration
	hereUntil     time.Duration
}

// noteEpoch is for a new one. A peer that restarts never comes back as an earlier instance, and one that does not keeps its epoch.
func (w *twinWatch) noteEpoch(now time.Duration, before *Terms, instance uint64, from netip.AddrPort) {
	switch {
	case before.epoch == 0:
		return
	case instance == before.instance:
		if now < w.replacedUntil {
			w.hereUntil = now + twinsFor
		}
		w.replacedUntil = now + twinsFor
		return
	case slices.Contains(w.met[:], instance):
		w.there, w.thereUntil = [2]netip.AddrPort{before.Peer, from}, now+twinsFor
		slices.SortFunc(w.there[:], netip.AddrPort.Compare)
	}
	copy(w.met[1:], w.met[:])
	w.met[0] = before.instance
}

// Twins returns those that have lately shown.
func (h *Handshake) Twins(now time.Duration) (t Twins) {
	if now < h.twins.thereUntil {
		t.There = h.twins.there
	}
	t.Here = now < h.twins.hereUntil
	return t
}
