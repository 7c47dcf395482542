// Package shed decides, batch by batch, how much work a worker leaves undone so that its rings do not overflow.
//
// A backlog alone shows nothing: a TCP sender keeps its whole window in the ring, however
// fast that is served. So the alarm is a ring that is three quarters full, or a third with short frames. For the
// next 250 ms the steps follow the backlog, which settles where the worker just keeps up; an empty ring means full effort.
// A backlog that does not move at the last step is taken for a window, and one behind a full output sheds nothing.
// Package shim says what each step gives up.
//
// Long before that, a Ladder decides from the load how much time there is for compress=auto.
package shed

import "time"

// These are shares of a ring.
const (
	firstStep = 1.0 / 32
	lastStep  = 1.0 / 3
	alarm     = 3.0 / 4
	// Short frames fill a ring sooner, and no bulk sender's window is made of them.
	shortAlarm = 1.0 / 3
	lastAlarm  = 15.0 / 16
	wobble     = 1.0 / 32 // of a backlog that stands
)

const (
	// alertFor is how long an alarm lasts. Afterwards full effort is tried again.
	alertFor = 250 * time.Millisecond
	// standsAfter is the batches at the last step after which a backlog that has not moved is a sender's window.
	standsAfter = 64
	// batchesPerStep is how slowly shedding resumes after an output was full.
	batchesPerStep = 2
)

// A Governor belongs to one worker. The zero Governor sheds nothing, for want of steps.
type Governor struct {
	Steps int
	// Short says that the latest frames were mostly short.
	Short bool

	alertUntil time.Duration
	window     float64 // a backlog that is known to stand
	windowSeen time.Duration
	stuckAt    float64
	stuckFor   int
	restraint  int // batches until all steps are allowed again
}

// Next returns the steps to shed in the next batch, given how full the fullest ring is.
func (g *Governor) Next(now time.Duration, backlog float64) (steps int) {
	if backlog > lastStep {
		g.windowSeen = now
	} else if now-g.windowSeen > alertFor {
		g.window = 0
	}
	if now >= g.alertUntil && backlog >= g.alarm() {
		g.alertUntil, g.stuckFor = now+alertFor, 0
	}
	allowed := g.Steps - g.restraint/batchesPerStep
	g.restraint = max(g.restraint-1, 0)
	if now >= g.alertUntil || backlog < firstStep {
		return 0
	}
	if g.stands(backlog) {
		g.window, g.alertUntil = backlog, now
		return 0
	}
	steps = 1 + int((backlog-firstStep)/(lastStep-firstStep)*float64(g.Steps-1))
	return min(steps, allowed)
}

func (g *Governor) alarm() float64 {
	level := alarm
	if g.Short {
		level = shortAlarm
	}
	return max(level, min(g.window+wobble, lastAlarm))
}

func (g *Governor) stands(backlog float64) bool {
	if backlog < lastStep || backlog >= lastAlarm || backlog > g.stuckAt+wobble || backlog < g.stuckAt-wobble {
		g.stuckAt, g.stuckFor = backlog, 0
	}
	g.stuckFor++
	return g.stuckFor > standsAfter
}

// Blocked says that input has waited for an output. Saving less would only make that worse.
func (g *Governor) Blocked() { g.restraint = g.Steps*batchesPerStep + 1 }
