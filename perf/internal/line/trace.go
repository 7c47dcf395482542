package line

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// ParseTrace reads a cellular trace in Mahimahi's format: each line is a millisecond in which 1500 bytes can leave.
// After its end, the line stays at the trace's mean rate.
func ParseTrace(text string, delay time.Duration) (Line, error) {
	const chance, longest = 8 * 1500 * 1000, 24 * time.Hour // the rate that one line gives its millisecond
	steps := []Step{{Delay: delay}}
	lines := strings.Fields(text)
	for i, word := range lines {
		ms, err := strconv.ParseUint(word, 10, 32)
		at := time.Duration(ms) * time.Millisecond
		stall := len(steps) - 1
		switch {
		case err != nil || at > longest || at < steps[stall].At-time.Millisecond:
			return Line{}, fmt.Errorf("entry %d of the trace is %q: each must be a time in milliseconds, within a day, and none before the last", i+1, word)
		case at < steps[stall].At:
			steps[stall-1].Rate += chance
		default:
			steps = append(steps, Step{at, chance, delay}, Step{at + time.Millisecond, 0, delay})
		}
	}
	if len(lines) == 0 {
		return Line{}, errors.New("the trace is empty: it must have a time in milliseconds on each line")
	}
	end := &steps[len(steps)-1]
	end.Rate = max(len(lines)*chance/int(end.At.Milliseconds()), 1)
	return Line{Delay: delay, Rate: end.Rate, Steps: steps}, nil
}
