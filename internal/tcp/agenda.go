package tcp

import (
	"container/heap"
	"time"
)

// An agenda says which of a table's places are to be served: now, or when their timers run out.
type agenda struct {
	ready  List
	timers timers
}

// timers is a heap that always holds every place.
type timers struct {
	heap   []wakeUp
	places []int32 // of each ID in the heap
}

type wakeUp struct {
	at time.Duration
	id ID
}

func newAgenda(size int) agenda {
	a := agenda{NewList(size), timers{make([]wakeUp, size+1), make([]int32, size+1)}}
	for i := range a.timers.heap {
		a.timers.heap[i] = wakeUp{Never, ID(i)}
		a.timers.places[i] = int32(i)
	}
	return a
}

func (t *timers) Len() int           { return len(t.heap) }
func (t *timers) Less(i, j int) bool { return t.heap[i].at < t.heap[j].at }
func (t *timers) Push(any)           {}
func (t *timers) Pop() any           { return nil }

func (t *timers) Swap(i, j int) {
	t.heap[i], t.heap[j] = t.heap[j], t.heap[i]
	t.places[t.heap[i].id], t.places[t.heap[j].id] = int32(i), int32(j)
}

func (t *timers) set(id ID, at time.Duration) {
	t.heap[t.places[id]].at = at
	heap.Fix(t, int(t.places[id]))
}

// Wake has a place served at the next step.
func (a *agenda) Wake(id ID) { a.ready.Push(id) }

// WakeBy has it served by the given time. That only ever brings its timer forward, since most deadlines
// move on long before they are reached. So it may be served early, and must then set its timer again.
func (a *agenda) WakeBy(id ID, at time.Duration) {
	if at < a.timers.heap[a.timers.places[id]].at {
		a.timers.set(id, at)
	}
}

// Ready wakes those whose time has come, and returns how many are awake.
func (a *agenda) Ready(now time.Duration) int {
	for a.Due() <= now {
		id := a.timers.heap[0].id
		a.timers.set(id, Never)
		a.Wake(id)
	}
	return a.ready.Len()
}

// Due returns when the next timer runs out.
func (a *agenda) Due() time.Duration { return a.timers.heap[0].at }
