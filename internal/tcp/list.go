package tcp

// An ID is a place in a Table. Zero is none.
type ID int32

// A List is a line of places, each of which is in it at most once.
type List struct {
	links  []link // a ring, through place zero
	length int
}

type link struct {
	previous, next ID
	listed         bool
}

// NewList returns an empty one, for a table of the given size.
func NewList(size int) List { return List{links: make([]link, size+1)} }

// Len returns how many are in it.
func (l *List) Len() int { return l.length }

// First returns zero if it is empty.
func (l *List) First() ID { return l.links[0].next }

// Push adds a place at the end, unless it is in the list.
func (l *List) Push(id ID) {
	if l.links[id].listed {
		return
	}
	last := l.links[0].previous
	l.links[id] = link{previous: last, listed: true}
	l.links[last].next = id
	l.links[0].previous = id
	l.length++
}

// Pop removes the first, and returns it.
func (l *List) Pop() ID {
	id := l.First()
	l.Remove(id)
	return id
}

// Remove takes a place that need not be in the list.
func (l *List) Remove(id ID) {
	at := l.links[id]
	if !at.listed {
		return
	}
	l.links[at.previous].next = at.next
	l.links[at.next].previous = at.previous
	l.links[id] = link{}
	l.length--
}
