package live

import (
	"strings"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func TestRepairHidesLossFromTheHosts(t *testing.T) {
	t.Parallel()
	t.Run("Ethernet", func(t *testing.T) { testRepair(t, false) })
	t.Run("routed", func(t *testing.T) { testRepair(t, true) })
}

func testRepair(t *testing.T, routed bool) {
	line := testbed.Line{Delay: 10 * time.Millisecond, Rate: 100e6, Loss: 0.03, Burst: 3, Reordering: 0.01}
	l := newLab(t, testbed.Options{Line: &line, Routed: routed})
	l.connect(pacedTo("50mbit")...)
	l.pingAcross("1") // which waits for ARP
	l.send(0, noise(1, 4<<20))
	if p := l.play(300, 1000, 2*time.Millisecond); len(p.delays) != 300 {
		t.Errorf("%d datagrams of 300 came", len(p.delays))
	}
	near, far := l.status(0), l.status(1)
	if r := near.Repair; r.State != "on" || r.Repaired < 20 || r.Unrepaired > 0 || near.LossPercent < 1 || far.Repair.Held == 0 {
		t.Errorf("at a loss of %.1f%%, the sender says %+v and the receiver %+v", near.LossPercent, r, far.Repair)
	}
	if text, _, _ := l.cli(0, "status"); !strings.Contains(text, "before and 0.00% after") {
		t.Errorf("status says:\n%s", text)
	}
}
