package edge

import "time"

// How long a connection may be silent. One that is only watched is then left alone, and one that is claimed is reset.
const (
	callTimeout    = 10 * time.Second
	watchTimeout   = 5 * time.Minute
	closeTimeout   = time.Minute
	claimedTimeout = 2 * time.Hour
)

const (
	// timerGrain bounds how often all deadlines are looked at.
	timerGrain = 2 * time.Millisecond
	// starvedRetry is when a connection asks again for memory that was not there.
	starvedRetry = 20 * time.Millisecond
	sweepEvery   = time.Second
	sweepTurns   = 8 // for the whole table
)

func (e *Edge) setDeadline(c *conn, within time.Duration) {
	c.deadline = e.now + within
	e.due = min(e.due, c.deadline)
	if !c.isTimed {
		c.isTimed = true
		e.timed = append(e.timed, c)
	}
}

// schedule sets a claimed connection's deadline to the first of its endpoints'.
func (e *Edge) schedule(c *conn) {
	c.deadline = never
	first := never
	for i := range c.ends {
		out := &c.ends[i].out
		if out.Deadline != 0 {
			first = min(first, out.Deadline)
		} else if c.ends[i].phase == open && out.asked > 0 && out.granted == 0 {
			first = min(first, e.now+starvedRetry)
		}
	}
	if first != never {
		e.setDeadline(c, first-e.now)
	}
}

func (e *Edge) expire() {
	kept, due := e.timed[:0], never
	for _, c := range e.timed {
		if !c.state.holds() && c.state != claimed {
			c.deadline = never
		}
		if c.deadline <= e.now {
			c.deadline = never
			e.timeOut(c)
		}
		c.isTimed = c.deadline != never
		if c.isTimed {
			kept = append(kept, c)
			due = min(due, c.deadline)
		}
	}
	e.timed, e.due = kept, max(due, e.now+timerGrain)
}

func (e *Edge) timeOut(c *conn) {
	if c.state.holds() {
		e.shyUntil = e.now + shyFor
		e.release(c)
		return
	}
	for side := range c.ends {
		end, alive := &c.ends[side], true
		switch {
		case end.out.Deadline == 0 || end.out.Deadline > e.now:
		case end.phase == dialling:
			end.out.Deadline = 0
			end.out.retries++
			alive = end.out.retries < maxDials
		default:
			alive = end.out.Expire(end.SACK)
		}
		if !alive {
			e.fail(c, Side(side))
		}
	}
	e.wake(c)
}

// sweep looks at a part of the table for connections that have gone silent.
func (e *Edge) sweep() {
	e.sweepAt = e.now + sweepEvery
	for i := 0; i <= len(e.conns)/sweepTurns && e.Counters.Connections > 0; i++ {
		e.swept = (e.swept + 1) % len(e.conns)
		c := &e.conns[e.swept]
		client := &c.ends[Client]
		switch {
		case c.state == calling && e.now-c.seen > callTimeout,
			c.state == watched && e.now-c.seen > watchTimeout,
			c.state == claimed && client.out.Done && e.now-client.heard > closeTimeout,
			c.state == claimed && e.now-client.heard > claimedTimeout:
			e.forget(c)
		}
	}
}
