package cache

import (
	"bytes"
	"sync/atomic"

	"refrain/internal/mem"
)

// A Pool is the memory of many peers' stores and mirrors. Each of those has its own positions and its own record of
// what is confirmed, so what a peer is sent does not depend on the others. Only the bytes behind the positions are shared:
// when a store has filled a page with bytes that the pool has already, it uses those and gives its own page back.
//
// The pool evicts what was sent by LSA, and the stores find out when they next look. What was received stays until
// its Mirror drops it, which the peer must agree to first. Any goroutine may use a Pool, but only one each Store and Mirror.
type Pool struct {
	region   *mem.Region
	data     []byte
	pages    []poolPage
	index    index
	size     int // for each direction
	resident int // as in a Store
	policy   atomic.Uint32
	salts    atomic.Uint64

	_                   [64]byte
	hand                atomic.Uint64
	received, described atomic.Int64 // bytes
	shared, refused     atomic.Uint64
}

type poolPage struct {
	state      atomic.Uint64 // a loan's generation, and the flags below in place of its page
	credit     atomic.Uint64
	next, prev atomic.Uint64 // addresses of the neighbours in the stream that wrote it, which are only hints
}

const (
	writing  = 1 << iota
	pinned   // by a mirror
	complete // so it does not change, and may be shared
	isShared
)

// A loan is a page of the pool for as long as that stays in one generation. Zero is none.
type loan uint64

const (
	loanPageBits = 26
	loanPageMask = 1<<loanPageBits - 1
)

func (l loan) page() uint64 { return uint64(l) & loanPageMask }

// address is never zero, so that it can stand in the index.
func (l loan) address() uint64 { return (l.page() + 1) * PageSize }

// leastSlack is for what peers send while they are asked to make room, which does not depend on the pool's size.
const leastSlack = 12 << 20

// NewPool returns an empty pool with size bytes for each direction. What is sent may use all that is not received.
func NewPool(size int) (*Pool, error) {
	if err := checkSize(size); err != nil {
		return nil, err
	}
	pages := (size + max(size, leastSlack)) / PageSize
	indexSize := size / bytesPerBucket * bucketSize
	region, err := mem.Map(pages*(PageSize+mem.SizeOf[poolPage]()) + indexSize)
	if err != nil {
		return nil, err
	}
	p := &Pool{region: region, data: region.Bytes[:pages*PageSize], size: size / PageSize * PageSize}
	p.index.init(region.Bytes[len(p.data):][:indexSize])
	p.index.shrink()
	p.pages = mem.Slice[poolPage](region.Bytes[len(p.data)+indexSize:])
	return p, nil
}

// Close frees the pool's memory, once its stores and mirrors are closed.
func (p *Pool) Close() { p.region.Free() }

// SetPolicy is as for a Store.
func (p *Pool) SetPolicy(policy Policy) { p.policy.Store(uint32(policy)) }

// Grow is as for a Store.
func (p *Pool) Grow() bool { return p.index.grow() || growAhead(p.data, p.touched(), &p.resident) }

func (p *Pool) touched() int { return int(min(p.hand.Load(), uint64(len(p.pages)))) * PageSize }

// PoolUse describes a Pool, in bytes.
type PoolUse struct {
	Sent, Received int
	Described      int    // by the stores and mirrors
	Shared         uint64 // in all, that did not have to be kept again
	Refused        uint64 // in all, that were received and found no room

	// These are how much Mirror.Drop and Store.Shed should free soon.
	ToDrop, ToShed int
	// Pressed says that half of the slack has gone, beyond which what is received is refused.
	Pressed bool
}

// Use returns that now.
func (p *Pool) Use() PoolUse {
	received, described := int(p.received.Load()), int(p.described.Load())
	excess := func(used, limit int) int {
		if used <= limit {
			return 0
		}
		return used - limit + limit/16
	}
	return PoolUse{
		Sent: max(p.touched()-received, 0), Received: received, Described: described, Shared: p.shared.Load(), Refused: p.refused.Load(),
		ToDrop: excess(received, p.size), ToShed: excess(described, p.mostDescribed()*3/4),
		Pressed: received > (p.size+p.mostReceived())/2,
	}
}

// mostReceived leaves a little to what is sent.
func (p *Pool) mostReceived() int { return len(p.data) - p.size/4 }

// mostDescribed leaves room for a few dozen peers, however small the pool is.
func (p *Pool) mostDescribed() int { return max(p.size/2, 4<<20) }

func (p *Pool) bytes(l loan) []byte { return p.data[l.page()*PageSize:][:PageSize] }

// lasts reports whether a loan does, and so whether what has been read from its page is right.
func (p *Pool) lasts(l loan) bool {
	return l != 0 && reload(&p.pages[l.page()].state)&^loanPageMask == uint64(l)&^loanPageMask
}

// take evicts a page, and lends it with the given flags. It returns zero if it finds none.
func (p *Pool) take(flags uint64) loan {
	lsa, spared := Policy(p.policy.Load()) == LSA, 0
	for range p.pages {
		number := (p.hand.Add(1) - 1) % uint64(len(p.pages))
		info := &p.pages[number]
		state, credit := info.state.Load(), info.credit.Load()
		switch {
		case state&(writing|pinned) != 0:
		case lsa && credit > spareAbove && spared < maxSweep/2:
			mem.Publish(&info.credit, credit/2)
			spared++
		default:
			if l := p.renew(number, state, flags); l != 0 {
				return l
			}
		}
	}
	return 0
}

// renew starts a page's next generation, unless its state has changed.
func (p *Pool) renew(number, state, flags uint64) loan {
	info, generation := &p.pages[number], state&^loanPageMask+1<<loanPageBits
	if !info.state.CompareAndSwap(state, generation|flags) {
		return 0
	}
	mem.Publish(&info.credit, 0)
	mem.Publish(&info.next, 0)
	mem.Publish(&info.prev, 0)
	return loan(generation | number)
}

// retake is take for a page that its store has done with. It returns zero if the page is another's too, or by now.
func (p *Pool) retake(l loan) loan {
	if l == 0 {
		return 0
	}
	state := p.pages[l.page()].state.Load()
	if state&^complete != uint64(l)&^loanPageMask {
		return 0
	}
	return p.renew(l.page(), state, 0)
}

// write keeps the page from being evicted meanwhile, or these bytes could end in another peer's.
func (p *Pool) write(l loan, offset int, data []byte, cold bool) (ok bool) {
	state, generation := &p.pages[l.page()].state, uint64(l)&^loanPageMask
	if l == 0 || !state.CompareAndSwap(generation, generation|writing) {
		return false
	}
	if cold {
		mem.Stream(p.bytes(l)[offset:], data)
		mem.Drain()
	} else {
		copy(p.bytes(l)[offset:], data)
	}
	mem.Publish(state, generation)
	return true
}

func (p *Pool) addCredit(l loan, n int) {
	if credit := &p.pages[l.page()].credit; credit.Load() < creditCap {
		mem.Publish(credit, credit.Load()+uint64(n))
	}
}

// completeAt returns the complete page that has an address, or zero.
func (p *Pool) completeAt(address uint64) loan {
	number := address/PageSize - 1
	if number >= uint64(len(p.pages)) {
		return 0
	}
	state := p.pages[number].state.Load()
	if state&complete == 0 {
		return 0
	}
	return loan(state&^loanPageMask | number)
}

// An extent is a page's worth of the pool's bytes. Unless it starts with its first page, it ends in a second.
type extent struct {
	first, second loan
	shift         uint16
}

func (p *Pool) holds(e *extent) bool { return p.lasts(e.first) && (e.shift == 0 || p.lasts(e.second)) }

// share returns the extent from an address on, if that has the given bytes. It then lasts as long as a new page would.
func (p *Pool) share(address uint64, page []byte) (e extent, ok bool) {
	e = extent{first: p.completeAt(address), shift: uint16(address % PageSize)}
	split := PageSize - int(e.shift)
	if e.first == 0 || !bytes.Equal(p.bytes(e.first)[e.shift:], page[:split]) {
		return e, false
	}
	if e.shift != 0 {
		e.second = p.completeAt(p.pages[e.first.page()].next.Load())
		if e.second == 0 || !bytes.Equal(p.bytes(e.second)[:e.shift], page[split:]) {
			return e, false
		}
		p.markShared(e.second)
	}
	p.markShared(e.first)
	return e, p.holds(&e)
}

func (p *Pool) markShared(l loan) {
	info, state := &p.pages[l.page()], uint64(l)&^loanPageMask|complete
	if info.state.Load() == state {
		info.state.CompareAndSwap(state, state|isShared)
	}
	mem.Publish(&info.credit, max(info.credit.Load(), spareAbove+1))
}

// after returns the address of what follows an extent, or zero.
func (p *Pool) after(e *extent) uint64 {
	if e.shift == 0 {
		return p.pages[e.first.page()].next.Load()
	}
	return e.second.address() + uint64(e.shift)
}

// before returns the address that lies up to a page before another, or zero.
func (p *Pool) before(address uint64, distance int) uint64 {
	if int(address%PageSize) >= distance {
		return address - uint64(distance)
	}
	l := p.completeAt(address)
	if l == 0 || p.pages[l.page()].prev.Load() == 0 {
		return 0
	}
	return p.pages[l.page()].prev.Load() + PageSize + address%PageSize - uint64(distance)
}
