package sim

import (
	"fmt"
	"slices"
	"time"
)

// auditOrder checks, frame by frame, the one exception that the first promise makes on a path
// that keeps the order: a repair that comes after its flow has stopped waiting for it.
func (d *direction) auditOrder(roundTrip time.Duration) error {
	wait := min(5*roundTrip+350*time.Millisecond, 4*time.Second) // as the manual says
	for number := range d.frames {
		f := &d.frames[number]
		if !f.late {
			continue
		}
		first := d.firstOvertaker(number)
		if waited := first.deliveredAt - d.waitedSince(number, first); f.tcp && waited < wait {
			return fmt.Errorf("frame %d of TCP was overtaken when its flow had waited for %v", number, waited)
		}
		if !d.repaired || !d.wasMended(f) && !d.awaitedBytes(f) && !d.awaitedInVain(f, wait) {
			return fmt.Errorf("frame %d was overtaken, though it needed no repair", number)
		}
	}
	return nil
}

// firstOvertaker returns the later frame of a flow that was delivered first.
func (d *direction) firstOvertaker(number int) (first *fate) {
	for i := number + 1; i < len(d.frames); i++ {
		if f := &d.frames[i]; f.delivered && f.flow == d.frames[number].flow && (first == nil || f.rank < first.rank) {
			first = f
		}
	}
	return first
}

// waitedSince returns when a flow began to wait for a frame. That is with its overtaker, or with a frame
// between the two that came, and was then dropped for want of the bytes that it refers to.
func (d *direction) waitedSince(number int, overtaker *fate) time.Duration {
	for i := number + 1; ; i++ {
		f := &d.frames[i]
		if f == overtaker || f.flow == overtaker.flow && f.encoded && !f.delivered && d.cameBy(f.last, overtaker.deliveredAt) {
			return d.firstSign(f.last)
		}
	}
}

func (d *direction) cameBy(id datagramID, when time.Duration) bool {
	return slices.ContainsFunc(d.arrivals, func(a arrival) bool { return a.datagramID == id && a.at <= when })
}

func (id datagramID) precedes(other datagramID) bool {
	return id.era == other.era && id.lane == other.lane && int32(other.number-id.number) >= 0
}

// firstSign returns when a datagram came, or a later one did. The wait of its frames runs from then.
func (d *direction) firstSign(id datagramID) time.Duration {
	first := time.Duration(1 << 62)
	for _, a := range d.arrivals {
		if id.precedes(a.datagramID) {
			first = min(first, a.at)
		}
	}
	return first
}

// wasMended reports whether one of a frame's datagrams was lost at its first try.
func (d *direction) wasMended(f *fate) bool {
	for id := f.first; id.precedes(f.last); id.number += 2 {
		if _, came := d.firstTry[id]; !came {
			return true
		}
	}
	return false
}

// awaitedBytes reports whether a frame may refer to bytes under way, and was held until the very moment when an earlier one brought some.
func (d *direction) awaitedBytes(f *fate) bool {
	return !f.promised && f.deliveredAt > d.firstTry[f.last] && slices.ContainsFunc(d.frames, func(e fate) bool {
		if e.last.era == f.last.era-1 { // an epoch begins some time before both ends have settled in it
			e.last.era++
		}
		return e.delivered && e.deliveredAt == f.deliveredAt && e.rank < f.rank && e.last.precedes(f.last)
	})
}

// awaitedInVain reports whether a frame was held for the whole wait, in a record of which another frame never got its bytes.
func (d *direction) awaitedInVain(f *fate, wait time.Duration) bool {
	return !f.promised && f.deliveredAt-d.firstSign(f.last) >= wait && slices.ContainsFunc(d.frames, func(e fate) bool {
		return e.encoded && !e.delivered && e.last == f.last
	})
}
