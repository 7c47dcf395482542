package tier

import (
	"sync/atomic"
	"time"

	"refrain/cache"
	"refrain/workers"
)

const queueSize = 128

// A queue has one producer and one consumer. Its slots are used in place, so their slices grow only once.
type queue[T any] struct {
	slots [queueSize]T
	head  atomic.Uint64
	_     [64]byte
	tail  atomic.Uint64
}

// back returns the slot for the next push, or nil if it is full.
func (q *queue[T]) back() *T {
	tail := q.tail.Load()
	if tail-q.head.Load() == queueSize {
		return nil
	}
	return &q.slots[tail%queueSize]
}

// front returns the slot for the next pop, or nil if it is empty.
func (q *queue[T]) front() *T {
	head := q.head.Load()
	if head == q.tail.Load() {
		return nil
	}
	return &q.slots[head%queueSize]
}

func (q *queue[T]) push() { q.tail.Add(1) }
func (q *queue[T]) pop()  { q.head.Add(1) }

type eventKind uint8

const (
	drafted eventKind = iota // a segment's bytes are confirmed
	heard                    // a message has come
	hit                      // new bytes have a segment's hook
	used                     // records refer to recalled pages
)

// An event is what a worker tells the tier's thread.
type event struct {
	kind      eventKind
	link      *Link
	round     uint64
	roundTrip time.Duration
	hand      uint64 // of the store
	earned    int    // since the link's last event: see Account.allowance
	skipped   int    // bytes, likewise

	track    int
	spans    []cache.Span
	clips    []cache.Clip
	message  []byte
	segments [2]id
	at       cache.Position
	used     int // bytes

	// Or it says what has become of an order.
	then   func(obeyed bool)
	obeyed bool
}

// An order is what the tier's thread has a worker do, unless the link is in another round by then.
type order struct {
	link  *Link
	round uint64
	do    func() (ok bool)
	then  func(obeyed bool) // optional; on the tier's thread
}

// A Port joins one worker to the tier's thread.
type Port struct {
	tier    *Tier
	loop    *workers.Loop
	events  queue[event]
	orders  queue[order]
	backlog []order // the tier's thread's
}

// Step obeys orders, up to the first that may take long. It is for the worker.
func (p *Port) Step() (busy bool) {
	for o := p.orders.front(); o != nil; o = p.orders.front() {
		reply := p.events.back()
		if reply == nil {
			return false // the tier's thread is busy, and wakes this one after each step
		}
		then := o.then
		obeyed := o.link.InUse() && o.round == o.link.round && o.do()
		*o = order{}
		p.orders.pop()
		if then != nil {
			reply.then, reply.obeyed = then, obeyed
			p.post()
			return true
		}
		busy = true
	}
	return busy
}

func (p *Port) post() {
	p.events.push()
	p.tier.loop.Wake()
}

// order is for the tier's thread.
func (l *Link) order(do func() bool, then func(obeyed bool)) {
	const mostBacklog = 1024 // the others are bounded by their buffers
	if p := l.port; then != nil || len(p.backlog) < mostBacklog {
		p.backlog = append(p.backlog, order{l, l.account.round, do, then})
	}
}

func (p *Port) deliver() (due time.Duration) {
	for slot := p.orders.back(); slot != nil && len(p.backlog) > 0; slot = p.orders.back() {
		*slot = shift(&p.backlog)
		p.orders.push()
	}
	if p.orders.front() != nil {
		p.loop.Wake()
	}
	if len(p.backlog) > 0 {
		return p.tier.now + time.Millisecond
	}
	return never
}
