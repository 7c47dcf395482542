package queue

import (
	"math"
	"time"
)

const (
	usualTarget   = 5 * time.Millisecond
	usualInterval = 100 * time.Millisecond
)

// codel is a flow's state under RFC 8289.
type codel struct {
	dropping          bool
	drops, lastDrops  int
	tooLongAt, dropAt time.Duration
}

// SetPath scales CoDel to a link's rate and round trip, either of which may be zero if it is unknown.
func (q *Queue) SetPath(rate int, roundTrip time.Duration) {
	q.options.Rate = rate
	q.interval = max(usualInterval, 2*roundTrip)
	// A TCP sender that has slowed down for a loss keeps the link full only if so much was waiting. Other flows do not wait behind it.
	q.target = max(usualTarget, roundTrip/2)
	if rate > 0 {
		// At a low rate, one frame alone takes longer than the usual target.
		q.target = max(q.target, 2*8*quantum*time.Second/time.Duration(rate))
	}
}

// popByCoDel never drops a flow's last frame.
func (q *Queue) popByCoDel(f *flow, now time.Duration) []byte {
	for c := &f.codel; ; {
		frame, queued := q.take(f)
		switch {
		case now-queued < q.target || f.length == 0:
			c.tooLongAt, c.dropping = 0, false
			return frame
		case c.tooLongAt == 0:
			c.tooLongAt = now + q.interval
			return frame
		case now < c.tooLongAt || c.dropping && now < c.dropAt:
			return frame
		case c.dropping:
			c.drops++
		default:
			c.startDropping(now, q.interval)
		}
		c.dropAt += time.Duration(float64(q.interval) / math.Sqrt(float64(c.drops)))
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
