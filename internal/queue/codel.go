package queue

import (
	"math"
	"time"

	"refrain/internal/packet"
)

const (
	usualTarget   = 5 * time.Millisecond
	usualInterval = 100 * time.Millisecond
	// modemQueue is what TCP would have without a tunnel, and has ready when the link gets faster or longer.
	modemQueue = 100 * time.Millisecond
)

// codel is a flow's state under RFC 8289.
type codel struct {
	dropping          bool
	drops, lastDrops  int
	tooLongAt, dropAt time.Duration
}

// A tolerance is the standing delay that CoDel allows, and for how long.
type tolerance struct{ target, interval time.Duration }

// SetPath scales CoDel to a link's rate and round trip, either of which may be zero if it is unknown.
func (q *Queue) SetPath(rate int, roundTrip time.Duration, lossy bool) {
	q.options.Rate = rate
	q.usual = tolerance{usualTarget, usualInterval}
	if rate > 0 {
		// At a low rate, one frame alone takes longer than the usual target.
		q.usual.target = max(usualTarget, 2*8*quantum*time.Second/time.Duration(rate))
	}
	// A sender that has slowed down for a loss keeps the link full only if so much was waiting. Other flows do not wait behind it.
	q.usual = tolerance{max(q.usual.target, roundTrip/2), max(usualInterval, 2*roundTrip)}
	q.forTCP = q.usual
	if roundTrip > 0 {
		q.forTCP = tolerance{max(q.usual.target, modemQueue), 2 * (roundTrip + modemQueue)}
	}
	if lossy { // its frames come in bursts, after each wait for a repair
		q.forTCP = tolerance{3 * q.forTCP.target, 3 * q.forTCP.interval}
	}
}

// popByCoDel never drops a flow's last frame.
func (q *Queue) popByCoDel(f *flow, now time.Duration) *packet.Frame {
	for c := &f.codel; ; {
		frame, queued := q.take(f)
		allowed := q.usual // other protocols may never slow down
		if frame.Protocol == packet.TCP {
			allowed = q.forTCP
		}
		switch {
		case now-queued < allowed.target || f.length == 0 || frame.Accelerated || q.Patient:
			c.tooLongAt, c.dropping = 0, false
			return frame
		case c.tooLongAt == 0:
			c.tooLongAt = now + allowed.interval
			return frame
		case now < c.tooLongAt || c.dropping && now < c.dropAt:
			return frame
		case c.dropping:
			c.drops++
		default:
			c.startDropping(now, allowed.interval)
		}
		c.dropAt += time.Duration(float64(allowed.interval) / math.Sqrt(float64(c.drops)))
		q.Counters.Late++
	}
}

func (c *codel) startDropping(now, interval time.Duration) {
	// Soon after the last episode, the rate that ended it is the best guess.
	c.drops = max(c.drops-c.lastDrops, 1)
	if now-c.dropAt > 16*interval {
		c.drops = 1
	}
	c.dropping = true
	c.lastDrops = c.drops
	c.dropAt = now
}
