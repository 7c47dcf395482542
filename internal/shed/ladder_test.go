package shed

import (
	"testing"
	"time"
)

// A climber is a worker whose load depends on its rung.
type climber struct {
	Ladder
	now, busy time.Duration
	spare     int
}

// run returns the share of so many seconds that it spends on each rung.
func (c *climber) run(seconds int, loads [3]float64, linkFull bool) (shares [3]float64) {
	const step = time.Millisecond
	for range 1000 * seconds {
		c.spare = c.Next(c.now, c.busy, 0, linkFull)
		c.now += step
		c.busy += time.Duration(min(loads[c.spare], 1) * float64(step))
		shares[c.spare] += 0.001 / float64(seconds)
	}
	return shares
}

func TestTheLadderSettlesOnTheHighestRungThatThereIsTimeFor(t *testing.T) {
	c := climber{Ladder: Ladder{Top: 2}}
	for _, step := range []struct {
		loads    [3]float64
		linkFull bool
		want     int
	}{
		{[3]float64{0.02, 0.1, 0.3}, false, 2},
		{[3]float64{0.4, 1.2, 3}, false, 0},
		{[3]float64{0.1, 0.3, 0.7}, false, 1},
		{[3]float64{0.1, 0.25, 0.7}, true, 2},
		{[3]float64{0.15, 0.9, 2}, false, 0}, // so each climb fails
	} {
		c.run(10, step.loads, step.linkFull)
		if shares := c.run(60, step.loads, step.linkFull); shares[step.want] < 0.98 {
			t.Errorf("%+v: %.3f", step, shares)
		}
	}
}

func TestABacklogLeavesNoTimeToSpareUnlessTheLinkIsFull(t *testing.T) {
	l := Ladder{Top: 2}
	pressed, after := l.Next(0, 0, 0.5, false), l.Next(1, 0, 0, false)
	if waiting := l.Next(2, 0, 0.5, true); pressed != 0 || after != 2 || waiting != 2 {
		t.Error(pressed, after, waiting)
	}
}
