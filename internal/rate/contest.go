package rate

import (
	"time"

	"refrain/internal/protocol"
)

// Flows share a queue by their bytes in flight. So a push of half as many more gains nothing on a link that the
// tunnel has alone, a fifth where it has half, and more where it has less.
const (
	push = 1.5
	// These are the gains at two, three and four fifths of the link.
	gainWhenSqueezed, gainWhenAhead, gainWhenAlone = 1.25, 1.15, 1.07
	pushEvery                                      = 2 * time.Second
)

// A contest holds a window against other traffic, which would take up all that a pace gave way. It goes in legs, with and without a push.
type contest struct {
	window  float64 // or zero while there is none
	pushing bool
	gained  bool    // a push has
	hadRoom bool    // the window has left the link without a queue
	before  float64 // the rate without it

	from, until time.Duration // the leg is measured on what is sent between these
	first       point         // or zero
}

func (c *contest) isOn() bool { return c.window > 0 }

func (c *contest) flight() float64 {
	if c.pushing {
		return push * c.window
	}
	return c.window
}

func (c *contest) beginLeg(from, lasts time.Duration, pushing bool) {
	c.from, c.until = from, from+lasts
	c.pushing, c.first = pushing, point{}
}

// follow takes each point. It reports false once the tunnel is seen to have the link to itself.
func (c *contest) follow(now time.Duration, p *point, trip, span time.Duration, noise float64) (goesOn bool) {
	if c.first.sentAt == 0 && p.sentAt >= c.from {
		c.first = *p
		c.until = p.sentAt + c.until - c.from
	}
	if c.first.sentAt == 0 || p.sentAt < c.until {
		return true
	}
	rate := 8 * float64(p.arrived-c.first.arrived) / max(p.arrivedAt()-c.first.arrivedAt(), span).Seconds()
	// The others slow down for such a loss, which would pass for a gain.
	overflowed := float64(p.arrived-c.first.arrived) < (0.98-noise)*float64(p.passed-c.first.passed)
	lasts := max(trip, 2*span)
	switch {
	case !c.pushing:
	case !overflowed && (rate > gainWhenSqueezed*c.before || c.hadRoom && rate > gainWhenAlone*c.before):
		c.window, c.gained = c.flight(), true
	case rate > gainWhenAlone*c.before:
		if rate < gainWhenAhead*c.before || overflowed {
			c.window *= 0.8
		}
		c.beginLeg(now+pushEvery, lasts, false)
		c.gained = true
		return true
	default:
		return false
	}
	c.before = rate
	c.beginLeg(now+trip, lasts, true)
	return true
}

func (e *Estimator) beginContest() {
	e.counters.Contests++
	e.contest = contest{before: e.capacity, window: float64(e.bytesIn(e.trip() + protocol.AckDelay/2))}
	e.contest.beginLeg(e.now, max(e.trip(), 2*e.span()), false)
}

func (e *Estimator) compete(recent stretch) {
	c := &e.contest
	if !c.pushing {
		c.hadRoom = e.history.last(e.trip(), 0).least-e.base < e.target()/3
	}
	steady := recent.passed > c.before/2 // or the link's own rate is moving, and a push shows nothing
	if steady && c.follow(e.now, e.history.back(0), e.trip(), e.span(), e.loss.noise) {
		e.setCapacity(c.before)
		return
	}
	if e.isLimited() { // or the hosts have paused, and it must be tried again
		e.usual, e.peak = e.capacity, e.capacity
	}
	e.contest, e.baseRose = contest{}, false
	e.beginDrain(e.capacity)
}
