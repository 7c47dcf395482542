package analyze

import (
	"math"
	"testing"
	"time"

	"refrain/perf/internal/capture"
)

func TestATimelineKeepsItsBytesUnderAnyClock(t *testing.T) {
	noon := time.Duration(time.Date(2030, 1, 1, 12, 0, 7, 0, time.Local).UnixNano())
	for label, times := range map[string][]time.Duration{
		"12:00:05": {noon, noon + 4*time.Minute},
		"12:00":    {noon, noon + time.Second, noon - time.Hour, noon + 50*time.Minute},
		"0s":       {0, 0, math.MinInt64, math.MaxInt64, 0},
	} {
		var line timeline
		for i, at := range times {
			line.add(capture.Frame{Data: make([]byte, 100), Time: at, Gap: time.Second}, uint64(10*(i+1)))
		}
		columns := line.charts()[0].Columns
		var lan, wan uint64
		for _, c := range columns {
			lan, wan = lan+c.LAN, wan+c.WAN
		}
		if columns[0].Label != label || len(columns) > mostColumns || lan != uint64(100*len(times)) || wan != lan/10 {
			t.Errorf("%d columns from %q have %d and %d bytes; want them from %q", len(columns), columns[0].Label, lan, wan, label)
		}
	}
}
