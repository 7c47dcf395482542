package dataplane

import (
	"container/heap"
	"slices"
	"time"

	"refrain/internal/accelerate"
	"refrain/internal/peer"
	"refrain/internal/queue"
)

// A remote is what one worker has of a peer: its link, and the stages that belong to that.
type remote struct {
	link       *peer.Link
	slot       int
	first      bool // of the peer's links
	roster     *roster
	egress     *egress
	accelerate *accelerateStage // or nil

	lanIn, lanOut, wanIn Traffic
	refused              uint64              // frames, for their source
	accelerated          accelerate.Counters // as its last stage has left them
	packed               uint64              // bytes, by zstd, as far as the roster has counted them

	listed, begun bool
	worked        bool // in this step
	due           time.Duration
	place         int // among the timers, or -1
}

// A roster has a worker's remotes. A step sees only to those that are awake: for a frame, a datagram or a timer.
type roster struct {
	step   *step
	bySlot []*remote
	sole   *remote // that of slot zero, which never sleeps; or nil
	awake  []*remote
	timers timers
	uplink *queue.Uplink // nil unless the node is a hub
	packed uint64
}

// timedAtOnce bounds the remotes that timers wake in one step.
const timedAtOnce = 128

// at returns nil if the worker has no such peer.
func (r *roster) at(slot int) *remote {
	if slot < len(r.bySlot) {
		return r.bySlot[slot]
	}
	return nil
}

func (r *roster) all(yield func(*remote) bool) {
	for _, x := range r.bySlot {
		if x != nil && !yield(x) {
			return
		}
	}
}

func (r *roster) add(x *remote) {
	r.bySlot = append(r.bySlot, make([]*remote, max(x.slot+1-len(r.bySlot), 0))...)
	r.bySlot[x.slot] = x
	r.sole = r.bySlot[0]
}

func (r *roster) remove(x *remote) {
	r.bySlot[x.slot] = nil
	r.sole = r.bySlot[0]
	r.awake = slices.DeleteFunc(r.awake, func(other *remote) bool { return other == x })
	r.setTimer(x, never)
}

// Wake is for the next step.
func (x *remote) Wake() {
	if !x.listed {
		x.listed, x.roster.awake = true, append(x.roster.awake, x)
	}
}

// use is Wake for this one.
func (r *roster) use(x *remote) {
	if !x.begun {
		x.Wake()
		x.begun = true
		x.link.Begin(r.step.now)
	}
}

// begin starts a step.
func (r *roster) begin() {
	if r.uplink != nil {
		r.uplink.Begin(r.step.now)
	}
	if r.sole != nil {
		r.sole.Wake()
	}
	for range timedAtOnce {
		if len(r.timers) == 0 || r.timers[0].due > r.step.now {
			break
		}
		heap.Pop(&r.timers).(*remote).Wake()
	}
	for _, x := range r.awake {
		r.use(x)
	}
}

// nextStep returns when a remote needs one, apart from its link's own timers.
func (x *remote) nextStep(now time.Duration) time.Duration {
	shaper := x.link.Shaper
	due := shaper.Due(now)
	switch {
	case x.worked && (x.accelerate != nil || shaper.Len() > 0 && !shaper.Busy(now)):
		return now
	case x.accelerate != nil:
		return min(due, x.accelerate.due)
	}
	return due
}

// rest is for each remote that is awake, at the end of a step.
func (r *roster) rest(x *remote, due time.Duration) {
	x.listed, x.begun = false, false
	x.worked = false
	packed := x.link.Encoder.Demand().Packed
	r.packed, x.packed = r.packed+packed-x.packed, packed
	if x == r.sole {
		r.step.wakeBy(due)
	} else {
		r.setTimer(x, due)
	}
}

// end follows those.
func (r *roster) end() {
	clear(r.awake)
	r.awake = r.awake[:0]
	if len(r.timers) > 0 {
		r.step.wakeBy(r.timers[0].due)
	}
	if r.uplink != nil {
		r.step.wakeBy(r.uplink.End(r.step.now))
	}
}

func (r *roster) setTimer(x *remote, due time.Duration) {
	x.due = due
	switch {
	case due >= never && x.place >= 0:
		heap.Remove(&r.timers, x.place)
	case due >= never:
	case x.place >= 0:
		heap.Fix(&r.timers, x.place)
	default:
		heap.Push(&r.timers, x)
	}
}

// timers is a heap, with the soonest first.
type timers []*remote

func (t timers) Len() int           { return len(t) }
func (t timers) Less(i, j int) bool { return t[i].due < t[j].due }

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].place, t[j].place = i, j
}

func (t *timers) Push(x any) {
	x.(*remote).place = len(*t)
	*t = append(*t, x.(*remote))
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	x := (*t)[last]
	x.place, (*t)[last] = -1, nil
	*t = (*t)[:last]
	return x
}
