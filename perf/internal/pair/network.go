package pair

import (
	"container/heap"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
)

// network holds the frames that are under way.
type network struct {
	arrivals arrivals
	count    uint64
	pool     pool
	frame    packet.Frame
}

type arrival struct {
	at    time.Duration
	order uint64
	to    int
	frame []byte
}

// arrivals is a heap. Push and Pop only resize it, so that no arrival is boxed.
type arrivals []arrival

func (h arrivals) Len() int      { return len(h) }
func (h arrivals) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h arrivals) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}
func (h *arrivals) Push(any) {}
func (h *arrivals) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

func (n *network) deliver(to int, at time.Duration, frame []byte) {
	n.count++
	n.arrivals = append(n.arrivals, arrival{at, n.count, to, n.pool.copyOf(frame)})
	heap.Push(&n.arrivals, nil)
}

func (n *network) nextArrival() time.Duration {
	if len(n.arrivals) == 0 {
		return never
	}
	return n.arrivals[0].at
}

func (n *network) pop() arrival {
	first := n.arrivals[0]
	heap.Pop(&n.arrivals)
	return first
}

// A pool keeps buffers for reuse.
type pool [][]byte

func (p *pool) free(buffer []byte) { *p = append(*p, buffer) }

func (p *pool) copyOf(frame []byte) []byte {
	last := len(*p) - 1
	if last < 0 {
		return append(make([]byte, 0, 1536), frame...)
	}
	buffer := (*p)[last]
	*p = (*p)[:last]
	return append(buffer[:0], frame...)
}

// A queue is one queue of a port. What is sent on it leaves at once.
type queue struct {
	pool    *pool
	waiting [][]byte
	lent    int
	room    int // the frames that count as a full ring, or zero
	leave   func(frame []byte)
	buffer  [packet.MaxFrame]byte
}

func addQueues(port *dataplane.Port, n int, buffers *pool, leave func([]byte)) (queues []*queue) {
	for range n {
		q := &queue{pool: buffers, leave: leave}
		queues = append(queues, q)
		port.Receivers = append(port.Receivers, q)
		port.Senders = append(port.Senders, q)
	}
	return queues
}

func (q *queue) Receive(frames [][]byte) int {
	*q.pool = append(*q.pool, q.waiting[:q.lent]...)
	if len(q.waiting) > 16*len(frames) { // moving so many would take longer than all else
		q.waiting = q.waiting[q.lent:]
	} else {
		q.waiting = q.waiting[:copy(q.waiting, q.waiting[q.lent:])]
	}
	q.lent = copy(frames, q.waiting)
	return q.lent
}

func (q *queue) Backlog() float64 {
	if q.room == 0 {
		return 0
	}
	return min(float64(len(q.waiting)-q.lent)/float64(q.room), 1)
}

func (q *queue) Fits(int) bool  { return true }
func (q *queue) Buffer() []byte { return q.buffer[:] }
func (q *queue) Send(n int)     { q.leave(q.buffer[:n]) }
func (q *queue) Flush() bool    { return false }
