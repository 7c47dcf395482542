package peer

import (
	"cmp"
	"slices"
	"time"
)

// A tenant is what the supervisor knows of a peer's part of the pool, in bytes.
type tenant struct {
	held          int // of what it has sent here
	heldDescribed int
	sentDescribed int
	dropping      int // of those held, that it has been asked to give up
	activeAt      time.Duration
}

func (l *Link) describeTenant(now time.Duration, active bool) {
	p := l.peer
	t := &p.tenant
	t.held, t.heldDescribed = p.mirror.Held()
	t.sentDescribed = p.store.Described()
	if l.room.floor == l.room.dropped {
		t.dropping = 0
	}
	if active {
		t.activeAt = now
	}
}

// HasRoom reports whether the pool is far from having to be reclaimed.
func (h *Hub) HasRoom() bool { return h.pool.Use().Received < h.size*3/4 }

// reclaim keeps the pool within its size. What has been unused for longest and is largest goes first,
// but no peer loses any of the half of an even share.
func (h *Hub) reclaim() {
	use := h.pool.Use()
	if use.ToDrop == 0 && use.ToShed == 0 {
		return
	}
	var peers []*Peer
	for _, s := range h.stations {
		peers = append(peers, s.peers...)
	}
	for _, p := range peers {
		use.ToDrop -= p.tenant.dropping
	}
	h.takeFrom(peers, use.ToDrop, use.Received, func(t *tenant) int { return t.held - t.dropping }, (*Peer).askToDrop)
	h.takeFrom(peers, use.ToShed, use.Described, func(t *tenant) int { return t.sentDescribed + t.heldDescribed }, (*Peer).shed)
}

func (h *Hub) takeFrom(peers []*Peer, wanted, total int, has func(*tenant) int, take func(_ *Peer, bytes int)) {
	if wanted <= 0 {
		return
	}
	weight := func(p *Peer) float64 {
		return float64(has(&p.tenant)) * float64(h.now-p.tenant.activeAt+time.Second/10)
	}
	slices.SortStableFunc(peers, func(a, b *Peer) int { return cmp.Compare(weight(b), weight(a)) })
	kept := (total - wanted) / len(peers) / 2
	for _, p := range peers {
		if bytes := min(has(&p.tenant)-kept, wanted); bytes > 0 {
			take(p, bytes)
			wanted -= bytes
		}
	}
}

func (p *Peer) askToDrop(bytes int) {
	p.tenant.dropping += bytes
	p.each(func(l *Link) { l.raiseFloor(p.mirror.Oldest(p.tenant.dropping)) })
}

// shed frees the memory that describes pages.
func (p *Peer) shed(bytes int) {
	t := &p.tenant
	if t.sentDescribed >= t.heldDescribed {
		p.each(func(*Link) { p.store.Shed(bytes) })
	} else if t.dropping == 0 {
		p.askToDrop(max(t.held*min(bytes, t.heldDescribed)/t.heldDescribed, 1))
	}
}
