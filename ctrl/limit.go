package ctrl

import (
	"slices"

	"refrain/dataplane"
)

// Limits say what binds each direction now.
type Limits struct {
	Sent     Limit `json:"sent"`
	Received Limit `json:"received"`
}

// A Limit is one of them.
type Limit struct {
	// Cause is idle, wan-rate, hub-wan-rate, link, loss, round-trip, processor or hosts; or unknown, if the peer is too old to tell.
	Cause string `json:"cause"`
	// Whose is "here" or "peer", for a set rate or a processor.
	Whose         string `json:"whose,omitempty"`
	BitsPerSecond int    `json:"bits_per_second,omitempty"` // of a set rate, or of the link
}

func limitsOf(s *dataplane.Stats) *Limits {
	if s.Bridge || s.Hub != nil {
		return nil
	}
	limit := func(l dataplane.Limit) Limit { return Limit{l.Cause, l.Whose, l.Rate} }
	return &Limits{limit(s.Limits[0]), limit(s.Limits[1])}
}

const roundTripHint = "TCP leaves the link idle, and the round trip is what limits it: set accelerate=on at both ends."

// waitsForRoundTrips reports whether that has lately been the limit, and the link itself has not.
func (w *watch) waitsForRoundTrips() bool {
	waited, full := 0, 0
	for i := range w.history {
		for _, l := range w.history[i].Limits {
			if l.Cause == dataplane.LimitRoundTrip {
				waited++
			}
			if slices.Contains([]string{dataplane.LimitRate, dataplane.LimitHubRate, dataplane.LimitLink}, l.Cause) {
				full++
			}
		}
	}
	return waited > 0 && full == 0
}

func writeLimitMetrics(metric func(name, help string) family, s *dataplane.Stats) {
	if limitsOf(s) == nil {
		return
	}
	for i, name := range [...]string{"sent_limit", "received_limit"} {
		series := metric(name, "1 for the cause that limits this direction now.")
		for _, cause := range dataplane.LimitCauses() {
			series.with("cause", cause).set(oneIf(s.Limits[i].Cause == cause))
		}
	}
}
