package tcp

import "time"

// A RoundTrip estimates the time to a host and back, as RFC 6298 does.
type RoundTrip struct {
	Smoothed                 time.Duration
	variation, least, latest time.Duration
	measured                 bool
}

// Seed takes a guess, such as the handshake's time, until there is a sample.
func (r *RoundTrip) Seed(guess time.Duration) {
	guess = max(guess, 1)
	*r = RoundTrip{Smoothed: guess, variation: guess / 2, least: guess, latest: guess}
}

func (r *RoundTrip) sample(took time.Duration) {
	if !r.measured {
		least := r.least
		r.Seed(took)
		r.measured = true
		if least > 0 { // the first sample may have waited for a delayed acknowledgement
			r.least = min(r.least, least)
		}
		return
	}
	r.variation += ((took - r.Smoothed).Abs() - r.variation) / 4
	r.Smoothed += (took - r.Smoothed) / 8
	r.least, r.latest = min(r.least, took), took
}

// late returns when an answer is overdue, with at least so much to spare.
func (r *RoundTrip) late(margin time.Duration) time.Duration {
	if r.Smoothed == 0 {
		return time.Second
	}
	return r.Smoothed + max(4*r.variation, margin)
}

// queued reports whether the path has a standing queue, by the rule of HyStart++ (RFC 9406).
func (r *RoundTrip) queued() bool {
	return r.latest > r.least+min(max(r.least/8, 4*time.Millisecond), 16*time.Millisecond)
}

// A Meter counts the bytes that have moved lately.
type Meter struct {
	last, current int
	since         time.Duration
}

// Add counts n more, and returns the greater of the counts for this period and the one before.
func (m *Meter) Add(now, period time.Duration, n int) int {
	switch age := now - m.since; {
	case age >= 2*period:
		*m = Meter{since: now}
	case age >= period:
		*m = Meter{last: m.current, since: m.since + period}
	}
	m.current += n
	return max(m.last, m.current)
}
