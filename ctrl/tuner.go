package ctrl

import (
	"time"

	"refrain/dataplane"
	"refrain/shim"
)

// TuneEvery is how often a Tuner should be given the counters.
const TuneEvery = 250 * time.Millisecond

const (
	calmAfter = time.Second // from when the workers last shed
	backOff   = time.Minute // before finer sampling is tried again
	evidence  = 1 << 20     // bytes from which earnings are judged
)

// refining lists the ways to search harder, each with the traffic that shows whether it would earn.
// None goes the other way: what earns nothing today may be tomorrow's repeat.
var refining = [...]struct {
	name   string
	field  func(*dataplane.Settings) *int
	value  int
	tally  func(*shim.Counters) shim.Tally
	reason string
}{
	{"period", func(s *dataplane.Settings) *int { return &s.Period }, 128,
		func(c *shim.Counters) shim.Tally { return c.ByTreatment[shim.Searched] }, "text is earning and there is CPU to spare"},
	{"period-opaque", func(s *dataplane.Settings) *int { return &s.PeriodOpaque }, 128,
		func(c *shim.Counters) shim.Tally { return c.ByTreatment[shim.SearchedOpaque] }, "opaque data is earning and there is CPU to spare"},
	{"bypass-below", func(s *dataplane.Settings) *int { return &s.BypassBelow }, 64,
		func(c *shim.Counters) shim.Tally { return c.BySize[1] }, "small frames are earning and there is CPU to spare"},
}

// A Tuner decides, from an end's counters alone, which settings should differ from
// the operator's. The zero Tuner is ready. It belongs to one goroutine.
//
// Under 30% load it samples more finely what is earning, and over 60% it takes that back. It never moves a value that
// the operator has set. Overload is not its business: the workers shed by themselves, within a batch.
type Tuner struct {
	at      time.Duration
	last    dataplane.Stats
	refined [len(refining)]bool
	judged  [len(refining)]shim.Tally

	shedUntil, coarseUntil time.Duration
}

// Observe takes the counters at time now, and reports whether Settings has changed.
func (t *Tuner) Observe(now time.Duration, stats *dataplane.Stats) (changed bool) {
	before, span := t.refined, now-t.at
	if span <= 0 {
		return false
	}
	load := 0.0
	for i := range min(len(stats.Busy), len(t.last.Busy)) {
		load = max(load, float64(stats.Busy[i]-t.last.Busy[i])/float64(span))
	}
	if stats.Encoder.ShedBytes > t.last.Encoder.ShedBytes {
		t.shedUntil, load = now+calmAfter, 1
	}
	t.refine(now, load, &stats.Encoder)
	t.at, t.last = now, *stats
	return t.refined != before
}

func (t *Tuner) refine(now time.Duration, load float64, counters *shim.Counters) {
	if load > 0.6 {
		t.refined, t.coarseUntil = [len(refining)]bool{}, now+backOff
	}
	for i, r := range refining {
		tally := r.tally(counters)
		if bytes := tally.Bytes - t.judged[i].Bytes; bytes >= evidence {
			earned := float64(tally.Matched-t.judged[i].Matched) / float64(bytes)
			t.refined[i] = earned > 0.02 && t.refined[i] || earned > 0.1 && load < 0.3 && now >= t.coarseUntil
			t.judged[i] = tally
		}
	}
}

// Shedding reports whether the workers have lately shed work.
func (t *Tuner) Shedding() bool { return t.at < t.shedUntil }

// Settings returns the settings to put in force and, by name, why any differs from the operator's.
func (t *Tuner) Settings(operator dataplane.Settings) (dataplane.Settings, map[string]string) {
	s, reasons := operator, map[string]string{}
	if !s.Autotune {
		return s, reasons
	}
	for i, r := range refining {
		if t.refined[i] && !s.Chosen(r.name) {
			*r.field(&s), reasons[r.name] = r.value, r.reason
		}
	}
	return s, reasons
}
