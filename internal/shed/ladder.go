package shed

import "time"

const (
	// judgeEvery is long enough for one interruption not to pass for load.
	judgeEvery = 50 * time.Millisecond
	// Above these loads a worker steps down. While the link is what limits it, a weaker coder would only be slower.
	highLoad, highLoadOnAFullLink = 0.5, 0.85
	// rungCost is how much longer the next coder takes, at most.
	rungCost = 3
	// pressingBacklog is the share of a ring from which there is no time to spare, whatever the load has been.
	pressingBacklog = 1.0 / 4

	shortestStay, longestStay = 250 * time.Millisecond, 8 * time.Second
)

// A Ladder finds how much time a worker has to spare, from zero to Top. It starts there.
type Ladder struct {
	Top int

	down      int
	at, busy  time.Duration // when the load was last judged, and the worker's total then
	linkFull  bool          // since then
	wasFull   bool
	climbedAt time.Duration
	stay      time.Duration // after a step down
	climbAt   time.Duration
}

// Next takes the time that the worker has been busy in all, how full its fullest ring is, and whether frames have waited for the link.
func (l *Ladder) Next(now, busy time.Duration, backlog float64, linkFull bool) (spare int) {
	l.linkFull = l.linkFull || linkFull
	if took := now - l.at; took >= judgeEvery {
		load, high := float64(busy-l.busy)/float64(took), highLoad
		if l.linkFull {
			high = highLoadOnAFullLink
		}
		if load > high {
			l.descend(now)
		} else if load < high/rungCost && now >= l.climbAt && l.down > 0 {
			l.down--
			l.climbedAt = now
		}
		l.at, l.busy = now, busy
		l.wasFull, l.linkFull = l.linkFull, false
	}
	if backlog > pressingBacklog && !l.linkFull && !l.wasFull {
		return 0
	}
	return l.Top - l.down
}

// descend stays down for longer each time that a climb soon fails.
func (l *Ladder) descend(now time.Duration) {
	if l.down < l.Top {
		l.stay = min(max(2*l.stay, shortestStay), longestStay)
		if now-l.climbedAt > longestStay {
			l.stay = shortestStay
		}
	}
	l.down, l.climbAt = min(l.down+1, l.Top), now+l.stay
}
