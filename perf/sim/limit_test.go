package sim

import (
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/perf/internal/line"
)

func TestABusyProcessorIsNamedAtBothEnds(t *testing.T) {
	for busy, whose := range [][2]string{{"here", "peer"}, {"peer", "here"}} {
		r := newTrial(t, line.Line{Rate: 20e6, Delay: 10 * ms}, 1)
		r.Sites[busy].Probe.Busy = func(int) time.Duration { return r.Now / 100 * 95 }
		r.connect(t).download(0, false)
		r.run(4 * time.Second)
		sent, received := r.Sites[0].Stats().Limits[0], r.Sites[1].Stats().Limits[1]
		if sent != (dataplane.Limit{Cause: "processor", Whose: whose[0]}) || received != (dataplane.Limit{Cause: "processor", Whose: whose[1]}) {
			t.Errorf("with site %d busy: %+v, %+v", busy, sent, received)
		}
	}
}

func TestAnOlderPeersLimitIsUnknown(t *testing.T) {
	r := newTrial(t, line.Line{Rate: 20e6, Delay: 10 * ms}, 1, "wan-rate=2mbit")
	r.Sites[1].Probe.Version = 1
	r.connect(t).download(0, false)
	r.run(4 * time.Second)
	if got := r.Sites[0].Stats().Limits; got != [2]dataplane.Limit{{Cause: "wan-rate", Whose: "here", Rate: 2e6}, {Cause: "unknown"}} {
		t.Errorf("%+v", got)
	}
}

// Requests for a lease call for no acknowledgement, and would put the keepalive off for ever.
func TestAnEndThatKeepsAskingNoticesThatItsPeerHasGone(t *testing.T) {
	r := newTrial(t, line.Line{Rate: 20e6, Delay: ms}, 1)
	r.Sites[1].Waits = true
	r.connect(t)
	carry := r.Carry
	r.Sites[0].Flush()
	r.Carry = func(from int, frame []byte) {
		if from == 0 || r.Sites[0].Stats().Flushing {
			carry(from, frame)
		}
	}
	r.RunUntil(r.Now + 30*time.Second)
	if s := r.Sites[0].Stats(); s.State == dataplane.Up {
		t.Errorf("it is up, and has sent %d datagrams", s.WANOut.Frames)
	}
}
