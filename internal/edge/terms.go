package edge

import "time"

// Terms are what a connection's two SYNs have agreed, for a node that speaks to one host in the other's name.
type Terms struct {
	timed, SACK     bool
	scale, ownScale uint8  // of the windows received and sent
	Clock, Echo     uint32 // the timestamp to send at time zero, and the host's last
}

// Agree takes what the host's SYN has offered, of what this side has. It returns the most payload
// for a segment, which is no longer than mss allows.
func (t *Terms) Agree(theirs, ours *Options, mss int) (payload int) {
	const unstated, least = 536, 48
	t.timed, t.SACK = theirs.Timed && ours.Timed, theirs.SACK && ours.SACK
	t.scale, t.ownScale = 0, 0
	if theirs.Scales && ours.Scales {
		t.scale, t.ownScale = theirs.Scale, ours.Scale
	}
	for _, stated := range [...]uint16{theirs.MSS, ours.MSS} {
		if stated == 0 {
			stated = unstated
		}
		mss = min(mss, max(int(stated), least))
	}
	return t.Payload(mss)
}

// Payload returns what the options of each segment leave of an MSS.
func (t *Terms) Payload(mss int) int {
	if t.timed {
		return mss - timeOption
	}
	return mss
}

// WindowOf returns the bytes that a segment from the host offers.
func (t *Terms) WindowOf(s *Segment) int { return int(s.Window) << t.scale }

// WindowField rounds a window up, so that its edge never moves back.
func (t *Terms) WindowField(window int) uint16 {
	return uint16(min((window+1<<t.ownScale-1)>>t.ownScale, 0xffff))
}

// LargestWindow returns the most that WindowField can say.
func (t *Terms) LargestWindow() int { return 0xffff << t.ownScale }

// NoteTime takes the options of a segment that is not ahead of a gap.
func (t *Terms) NoteTime(o *Options) {
	if o.Timed && !Before(o.Time, t.Echo) {
		t.Echo = o.Time
	}
}

// AppendTime appends the timestamps, if they have been agreed.
func (t *Terms) AppendTime(frame []byte, now time.Duration) []byte {
	if !t.timed {
		return frame
	}
	frame = append(frame, optionNone, optionNone, optionTime, 10)
	return be.AppendUint32(be.AppendUint32(frame, t.Clock+uint32(now/time.Millisecond)), t.Echo)
}
