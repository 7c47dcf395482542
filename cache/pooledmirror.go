package cache

import "refrain/internal/mem"

// A holding is what a Mirror needs to keep its bytes in a Pool.
type holding struct {
	descriptions
	held            int      // bytes
	newest, dropped Position // it takes nothing before the second
}

// NewMirror returns an empty mirror of the pool's size.
func (p *Pool) NewMirror() (*Mirror, error) {
	d, err := newDescriptions(p, pageInfoSize)
	if err != nil {
		return nil, err
	}
	m := &Mirror{region: d.region, pages: mem.Slice[mirrorPage](d.tables[0]), holding: &holding{descriptions: d}, most: p.size}
	m.Reset(p.size)
	return m, nil
}

// lend reports whether p's page has memory, and finds it if need be.
func (m *Mirror) lend(p Position) bool {
	h, number := m.holding, m.page(p)
	if number >= m.pageCount || p < h.dropped || p >= Borrowed {
		return false
	}
	h.newest = max(h.newest, p)
	info := &m.pages[number]
	if info.loan != 0 {
		return true
	}
	// Beyond its size it takes from what was sent, for as long as the peers need to agree to a Drop.
	if int(h.pool.received.Load()) < h.pool.mostReceived() && h.take(number) {
		info.loan = h.pool.take(pinned)
	}
	if info.loan == 0 {
		h.pool.refused.Add(PageSize)
		return false
	}
	clear(h.pool.bytes(info.loan)) // a peer that writes a position twice can read its neighbours
	h.count(PageSize)
	return true
}

func (h *holding) count(bytes int) {
	h.held += bytes
	h.pool.received.Add(int64(bytes))
}

// Held returns how many bytes of its pool a mirror has, and the memory that describes them.
func (m *Mirror) Held() (bytes, described int) { return m.holding.held, m.holding.bytes }

func (m *Mirror) positionOf(number int) Position {
	return m.position(m.pages[number].state.Load()>>1, uint64(number))
}

// Oldest returns the position before which a pool's mirror has about so many bytes.
func (m *Mirror) Oldest(bytes int) (end Position) {
	h := m.holding
	for group := range h.from(m.page(h.newest)) {
		for number := group * groupPages; number < (group+1)*groupPages && bytes > 0; number++ {
			if m.pages[number].loan != 0 {
				end, bytes = max(end, m.positionOf(number)+PageSize), bytes-PageSize
			}
		}
	}
	return end
}

// Drop gives all before a position back to the pool. Unless the peer's shards have called Withdraw first, frames may be lost.
func (m *Mirror) Drop(end Position) {
	h := m.holding
	h.dropped = max(h.dropped, end)
	for group := range h.from(0) {
		kept := false
		for number := group * groupPages; number < (group+1)*groupPages; number++ {
			if info := &m.pages[number]; info.loan != 0 && m.positionOf(number) < end {
				h.pool.renew(info.loan.page(), uint64(info.loan)&^loanPageMask|pinned, 0)
				h.count(-PageSize)
				*info = mirrorPage{}
			}
			kept = kept || m.pages[number].loan != 0
		}
		if !kept {
			h.forget(group)
		}
	}
	h.giveBack()
}

func (m *Mirror) dropAll() {
	if m.holding.bytes > 0 {
		m.Drop(Borrowed)
	}
	m.holding.newest, m.holding.dropped = 0, 0
}
