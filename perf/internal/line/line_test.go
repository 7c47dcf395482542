package line

import (
	"slices"
	"sync/atomic"
	"testing"
	"time"
)

// arrivals sends frames of 1500 bytes at time zero.
func arrivals(l Line, frames int) (times []time.Duration) {
	l.Begun = new(atomic.Bool)
	l.Begun.Store(true)
	way := l.Way(0, 1)
	for range frames {
		if at, ok := way.Carry(0, make([]byte, 1500)); ok {
			times = append(times, at.Round(ms/10))
		}
	}
	return times
}

func TestFramesLeaveAsTheLineAllows(t *testing.T) {
	traced, err := ParseTrace("0\n5\n5\n9\n", 10*ms)
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		Line
		want []time.Duration
	}{
		"a buffer":  {Line{Rate: 12e6, Delay: ms, Buffer: 3000}, []time.Duration{2 * ms, 3 * ms, 4 * ms}},
		"a policer": {Line{Rate: 12e6, Delay: ms, Buffer: 3000, Policed: true}, []time.Duration{ms, ms, ms}},
		"a stall":   {Line{Rate: 12e6, Steps: []Step{{2 * ms, 0, 0}, {50 * ms, 6e6, 0}}}, []time.Duration{ms, 2 * ms, 52 * ms, 54 * ms}},
		"a trace":   {traced, []time.Duration{11 * ms, 15500 * time.Microsecond, 16 * ms, 20 * ms}},
	} {
		if got := arrivals(c.Line, 4); !slices.Equal(got, c.want) {
			t.Errorf("%s: they arrive at %v", name, got)
		}
	}
}

func FuzzParseTrace(f *testing.F) {
	for _, text := range []string{"1\n", "0\n0\n7\n", "5\n3\n", "", "x", "4000000000"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		l, err := ParseTrace(text, ms)
		l.Buffer = 1 << 20
		if err != nil {
			return
		}
		if got := arrivals(l, 20); len(got) != 20 || !slices.IsSorted(got) {
			t.Errorf("they arrive at %v", got)
		}
	})
}
