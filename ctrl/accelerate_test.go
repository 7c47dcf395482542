package ctrl

import (
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
)

func TestAcceleratingIsSuggestedOnlyWhereRoundTripsLimitTCP(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		trip, queue time.Duration
		bits        uint64
		protocol    uint8
		suggests    bool
	}{
		"an idle long link": {200 * ms, 0, 5e6, packet.TCP, true},
		"no traffic":        {200 * ms, 0, 0, packet.TCP, false},
		"a short link":      {10 * ms, 0, 5e6, packet.TCP, false},
		"a full pace":       {200 * ms, 0, 95e6, packet.TCP, false},
		"a standing queue":  {200 * ms, 30 * ms, 5e6, packet.TCP, false},
		"UDP":               {200 * ms, 0, 5e6, packet.UDP, false},
	} {
		for _, receives := range []bool{false, true} {
			flow := new(trackedFlow)
			flow.Protocol, flow.Frames = c.protocol, 1000
			d := &daemon{watch: watch{leastTrip: c.trip}, tracker: tracker{flows: map[flowKey]*trackedFlow{{}: flow}}}
			for second := range uint64(10) {
				s := sample{dataplane.Stats{State: dataplane.Up, Rate: 100e6, RoundTrip: c.trip + c.queue}, time.Duration(second) * time.Second}
				lan, wan := &s.LANIn, &s.WANOut
				if receives {
					lan, wan = &s.LANOut, &s.WANIn
				}
				lan.Bytes, wan.Bytes = second*c.bits/8, second*c.bits/8
				d.history = append(d.history, s)
			}
			if d.waitsForRoundTrips(&d.history[9]) != c.suggests {
				t.Errorf("with %s, at an end that receives (%v): want %v", name, receives, c.suggests)
			}
		}
	}
}
