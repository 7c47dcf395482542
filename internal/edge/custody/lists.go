package custody

import (
	"container/heap"
	"time"
)

// A list is a line of connections. Each can be in two lists at once.
type list struct {
	head, tail *conn
	length     int
	which      int
}

type listing struct {
	previous, next *conn
	listed         bool
}

func (l *list) push(c *conn) {
	if c.listings[l.which].listed {
		return
	}
	c.listings[l.which] = listing{previous: l.tail, listed: true}
	if l.tail == nil {
		l.head = c
	} else {
		l.tail.listings[l.which].next = c
	}
	l.tail = c
	l.length++
}

func (l *list) pop() *conn {
	c := l.head
	l.remove(c)
	return c
}

func (l *list) remove(c *conn) {
	at := c.listings[l.which]
	if !at.listed {
		return
	}
	if at.previous == nil {
		l.head = at.next
	} else {
		at.previous.listings[l.which].next = at.next
	}
	if at.next == nil {
		l.tail = at.previous
	} else {
		at.next.listings[l.which].previous = at.previous
	}
	c.listings[l.which] = listing{}
	l.length--
}

// timers is a heap of all connections, by the time at which each is looked at next.
type timers []*conn

func (t timers) Len() int           { return len(t) }
func (t timers) Less(i, j int) bool { return t[i].timer < t[j].timer }

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].place, t[j].place = i, j
}

func (t *timers) Push(c any) {
	c.(*conn).place = len(*t)
	*t = append(*t, c.(*conn))
}

func (t *timers) Pop() any {
	last := (*t)[len(*t)-1]
	*t = (*t)[:len(*t)-1]
	return last
}

func (t timers) due() time.Duration {
	if len(t) == 0 {
		return never
	}
	return t[0].timer
}

// schedule only ever brings a timer forward. Most deadlines move on long before they are reached.
func (n *Node) schedule(c *conn, at time.Duration) {
	if at < c.timer {
		c.timer = at
		heap.Fix(&n.timers, c.place)
	}
}

// expire wakes the connections whose time has come. Serving one sets its timer again.
func (n *Node) expire() {
	for n.timers.due() <= n.now {
		c := n.timers[0]
		c.timer = never
		heap.Fix(&n.timers, 0)
		n.wake(c)
	}
}
