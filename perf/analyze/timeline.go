package analyze

import (
	"slices"
	"time"

	"refrain/internal/page"
	"refrain/perf/internal/capture"
)

const (
	mostColumns = 60
	day         = 24 * time.Hour
	// A capture's clock that reads less than this has counted from its start, or from a boot.
	calendarFrom = 10 * 365 * day
)

// Each step divides the next. Beyond the last, they double.
var steps = []time.Duration{
	10 * time.Millisecond, 50 * time.Millisecond, 100 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 5 * time.Second, 10 * time.Second, 30 * time.Second,
	time.Minute, 5 * time.Minute, 10 * time.Minute, 30 * time.Minute, time.Hour, 3 * time.Hour, 6 * time.Hour, 12 * time.Hour, day,
}

// A timeline is the bytes in each of a few even stretches of the input's clock. They widen as the input goes on.
type timeline struct {
	start, now, step time.Duration
	columns          []page.Column
	wireBytes        uint64
}

func (t *timeline) add(frame capture.Frame, wireBytes uint64) {
	const latest = 200 * 365 * day
	if frame.Time == 0 {
		frame.Time = t.now + min(frame.Gap, day)
	}
	t.now = min(max(t.now, frame.Time), latest)
	if t.step == 0 {
		t.step = steps[0]
		t.start = t.now.Truncate(t.step)
	}
	for (t.now-t.start)/t.step >= mostColumns {
		t.widen()
	}
	c := t.column(t.now)
	c.LAN += uint64(len(frame.Data))
	c.WAN += wireBytes - t.wireBytes
	t.wireBytes = wireBytes
}

func (t *timeline) column(at time.Duration) *page.Column {
	i := int((at - t.start) / t.step)
	for len(t.columns) <= i {
		t.columns = append(t.columns, page.Column{})
	}
	return &t.columns[i]
}

func (t *timeline) widen() {
	narrow := *t
	t.step *= 2
	if i := slices.Index(steps, narrow.step); i >= 0 && i+1 < len(steps) {
		t.step = steps[i+1]
	}
	t.start, t.columns = t.start.Truncate(t.step), nil
	for i, c := range narrow.columns {
		wide := t.column(narrow.start + time.Duration(i)*narrow.step)
		wide.LAN += c.LAN
		wide.WAN += c.WAN
	}
}

// charts returns one, or none for an input that is over at once.
func (t *timeline) charts() []page.Chart {
	if len(t.columns) < 2 {
		return nil
	}
	clock := func(i int) time.Time { return time.Unix(0, int64(t.start+time.Duration(i)*t.step)) }
	title := "Over time, from " + clock(0).Format("2 Jan 2006, 15:04 MST")
	for i := range t.columns {
		t.columns[i].Label = clock(i).Format(clockLayout(t.step))
		if t.start < calendarFrom {
			title, t.columns[i].Label = "Over time, from the start", (time.Duration(i) * t.step).String()
		}
	}
	return []page.Chart{{Title: title, Columns: t.columns}}
}

func clockLayout(step time.Duration) string {
	switch {
	case step < time.Second:
		return "15:04:05.00"
	case step < time.Minute:
		return "15:04:05"
	case step < time.Hour:
		return "15:04"
	}
	return "2\u00a0Jan 15:04"
}
