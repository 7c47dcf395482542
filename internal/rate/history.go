package rate

import "time"

// Feedback is what has happened on the path since it was last taken.
type Feedback struct {
	Flight          int   // the change in the bytes that are under way
	Passed, Arrived int64 // bytes on the wire whose fate is known, and those of them that came
	Lost            bool  // a datagram has not
	Limited         bool  // the pace has held frames back
	Timing                // of the newest datagram that was acknowledged, if any
}

// A Timing says how long one datagram took.
type Timing struct {
	SentAt    time.Duration
	Delay     time.Duration // on its way out, beyond the least that its lane has seen
	RoundTrip time.Duration
}

// A point is a Timing, with the bytes up to its datagram.
type point struct {
	sentAt, delay   time.Duration
	least           time.Duration // of the delays since the point before
	passed, arrived int64
}

func (p *point) arrivedAt() time.Duration { return p.sentAt + p.delay }

// A history has the latest points, a few milliseconds apart.
type history struct {
	points          [256]point
	count           int
	openedAt        time.Duration // the newest
	passed, arrived int64

	jitter       time.Duration // by how much one point's delay differs from the next one's
	rest, wobble time.Duration // the round trip less the delay, and its mean deviation
}

func (h *history) back(n int) *point { return &h.points[(h.count-1-n)%len(h.points)] }

// add reports whether it has begun a new point.
func (h *history) add(now time.Duration, t Timing) (isNew bool) {
	const apart = 4 * time.Millisecond
	p, rest := point{t.SentAt, t.Delay, t.Delay, h.passed, h.arrived}, t.RoundTrip-t.Delay
	switch {
	case h.count == 0:
		h.rest = rest
	case now-h.openedAt < apart:
		p.least = min(p.least, h.back(0).least)
		*h.back(0) = p
		return false
	default:
		// The bound keeps a step or a stall from passing for jitter.
		change := min((t.Delay - h.back(0).delay).Abs(), 2*h.jitter+apart)
		h.jitter += (change - h.jitter) / 16
		h.wobble += ((rest - h.rest).Abs() - h.wobble) / 8
		h.rest += (rest - h.rest) / 4
	}
	h.count++
	*h.back(0) = p
	h.openedAt = now
	return true
}

// around returns the least delay of what was sent about a moment, and the longest of what has been since.
func (h *history) around(sentAt time.Duration) (least, most time.Duration) {
	const about = 15 * time.Millisecond
	found := false
	for n := range min(h.count, len(h.points)) {
		p := h.back(n)
		most = max(most, p.delay)
		if !found || p.least < least {
			least = p.least
		}
		found = p.sentAt < sentAt+about
		if p.sentAt < sentAt-about {
			break
		}
	}
	return least, most
}

// A stretch describes the latest datagrams to arrive. Its rates are in bits a second.
type stretch struct {
	least           time.Duration // delay
	passed, arrived float64
}

// last returns the shortest stretch that has lasted so long and has so many bytes, as far as the history goes.
func (h *history) last(span time.Duration, bytes int64) stretch {
	newest := h.back(0)
	s, oldest := stretch{least: newest.least}, newest
	for n := 1; n < min(h.count, len(h.points)); n++ {
		if newest.arrivedAt()-oldest.arrivedAt() >= span && newest.passed-oldest.passed >= bytes {
			break
		}
		oldest = h.back(n)
		s.least = min(s.least, oldest.least)
	}
	took := max(newest.arrivedAt()-oldest.arrivedAt(), span).Seconds()
	s.passed = 8 * float64(newest.passed-oldest.passed) / took
	s.arrived = 8 * float64(newest.arrived-oldest.arrived) / took
	return s
}
