package ctrl

import (
	"slices"
	"time"

	"refrain/dataplane"
)

// settleTime is how long after a start or a change of path the losses that it caused are still being counted.
const settleTime = time.Second

// These are what a start, an outage or a change of path leaves behind.
var (
	passingDrops   = []dataplane.Drop{dataplane.PeerDown, dataplane.WANLoss, dataplane.MissingReference}
	passingRejects = []dataplane.Reject{dataplane.NotSent, dataplane.UnknownSession, dataplane.Misdirected}
)

// sameRun reports whether the tunnel has been answered, on one path and with repair as it is, since an earlier sample.
func (s *sample) sameRun(earlier *sample) bool {
	if s.Hub != nil { // one of its peers is always starting
		return true
	}
	return s.State == dataplane.Up && earlier.State == dataplane.Up && s.Epochs == earlier.Epochs &&
		s.PathChanges == earlier.PathChanges && s.Peer == earlier.Peer && s.Silences == earlier.Silences && s.Repair.State == earlier.Repair.State
}

// A watch has the recent samples of a node, or of one peer.
type watch struct {
	history     []sample      // oldest first
	unsettledAt time.Duration // when the tunnel was last down, or changed its path
	noDataAt    time.Duration // when it was first found in that state since it was up, or zero
}

func (w *watch) note(now *sample) {
	if !now.sameRun(&w.history[len(w.history)-1]) {
		w.unsettledAt = now.at
	}
	if now.State == dataplane.Up || now.SinceHandshake > recentSpan {
		w.noDataAt = 0
	} else if now.State == dataplane.NoData && w.noDataAt == 0 {
		w.noDataAt = now.at
	}
	w.history = append(w.history, *now)
}

// lacksData leaves out the first round trips after a handshake, in which no data can have been answered yet.
func (w *watch) lacksData(now *sample) bool {
	const patience = 3 * time.Second
	return now.State == dataplane.NoData && w.noDataAt != 0 && now.at-w.noDataAt > patience
}

// secondBefore returns the newest sample that is a second older than now, or else the oldest.
func (w *watch) secondBefore(now *sample) *sample {
	i := len(w.history) - 1
	for i > 0 && now.at-w.history[i].at < time.Second {
		i--
	}
	return &w.history[i]
}

// baseline returns the counters against which now shows what is happening at present: those
// of recentSpan ago, except that a tunnel which is up is not blamed for the time before.
func (w *watch) baseline(now *sample) sample {
	base := w.history[0]
	if now.State != dataplane.Up {
		return base
	}
	settled := now
	if now.sameRun(&w.history[len(w.history)-1]) {
		if i := slices.IndexFunc(w.history, func(s sample) bool { return s.at >= w.unsettledAt+settleTime }); i >= 0 {
			settled = &w.history[i]
		}
	}
	for _, reason := range passingDrops {
		base.Drops[reason] = settled.Drops[reason]
	}
	for _, reason := range passingRejects {
		base.Rejects[reason] = settled.Rejects[reason]
	}
	base.Acked, base.Lost = settled.Acked, settled.Lost
	base.Repair.Unrepaired = settled.Repair.Unrepaired
	return base
}
