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
	return s.State == dataplane.Up && earlier.State == dataplane.Up && s.Epochs == earlier.Epochs &&
		s.PathChanges == earlier.PathChanges && s.Peer == earlier.Peer && s.Silences == earlier.Silences && s.Repair.State == earlier.Repair.State
}

// baseline returns the counters against which now shows what is happening at present: those
// of recentSpan ago, except that a tunnel which is up is not blamed for the time before.
func (d *daemon) baseline(now *sample) sample {
	base := d.history[0]
	if now.State != dataplane.Up {
		return base
	}
	settled := now
	if now.sameRun(&d.history[len(d.history)-1]) {
		if i := slices.IndexFunc(d.history, func(s sample) bool { return s.at >= d.unsettledAt+settleTime }); i >= 0 {
			settled = &d.history[i]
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
