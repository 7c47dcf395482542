package sim

import (
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
)

func TestRepair(t *testing.T) {
	total := runSeeds(t, func(seed uint64) (outcome, error) { return simulateRepair(seed, *frames/2) })
	if !t.Failed() && *seeds >= 100 && (total.resent < total.frames/400 || total.parity < total.frames/200 || total.promised < total.frames/2 || total.unrepaired > int(*seeds)/20) {
		t.Error("the simulations did too little to prove anything")
	}
}

// simulateRepair has weather that repair is meant for. No frame may be lost, TCP's may not be reordered, and others may not wait long.
func simulateRepair(seed uint64, frames int) (o outcome, _ error) {
	const ms = time.Millisecond
	s := newSimulation(seed)
	defer s.Close()
	s.weather = weather{
		Delay: pick(s.random, ms, 10*ms, 40*ms, 300*ms), Jitter: pick(s.random, 0, 0, 2*ms),
		Loss: pick(s.random, 0.001, 0.01, 0.05), Duplicate: pick(s.random, 0, 0.02), Forge: pick(s.random, 0, 0.02),
	}
	s.forecast = s.weather
	s.inOrder, s.flipsBits = true, false
	for i := range s.Sites {
		site, to := &s.Sites[i], &s.directions[1-i]
		s.must(site.Settings.Assign("wan-rate="+[...]string{"1gbit", "1gbit", "30mbit"}[seed%3], "repair=auto"))
		site.Receive = func(frame []byte) {
			s.must(to.noteDelivered(s.Now, frame, true))
			s.checkWait(to, frame)
		}
		s.must(s.Start(i))
	}
	s.awaitTunnel()
	s.wait(3*time.Second + 20*s.Delay) // until every lane knows its round trip and its MTU

	sources, gap := [2]*source{newSource(s.random), newSource(s.random)}, pick(s.random, ms/3, 2*ms, 10*ms)
	for o.frames < frames && s.fault == nil {
		site := min(s.random.IntN(5)/4, 1)
		sources[site].burst(func(frame []byte, flow int) {
			s.send(site, frame, flow)
			o.frames++
		})
		s.wait(time.Duration(s.random.Int64N(int64(gap))))
		if s.random.IntN(500) == 0 {
			s.Sites[site].Flush() // which also changes the keys
		}
	}
	s.wait(6 * time.Second)
	for i := range s.directions {
		d := &s.directions[i]
		near, far := s.Sites[i].Stats(), s.Sites[1-i].Stats()
		o.add(outcome{delivered: d.delivered, savedBytes: d.saved, resent: int(near.Repair.Resent), parity: int(near.Repair.Parity)})
		o.addEncoder(near.Encoder)
		s.checkCounters(i)
		if near.Repair.Unrepaired > 0 { // by very bad luck
			o.unrepaired++
			continue
		}
		for number, f := range d.frames {
			if !f.encoded {
				continue
			}
			o.promised++
			if !f.delivered {
				s.fail("frame %d was not repaired: %v", number, far.Drops)
			}
			if f.late && f.tcp {
				s.fail("frame %d of TCP was overtaken: %+v", number, far.Repair)
			}
		}
	}
	return o, s.fault
}

// checkWait checks that a frame which is not TCP, and whose own datagram has come, is not held for a resend.
func (s *simulation) checkWait(d *direction, frame []byte) {
	const longest = 45 * time.Millisecond
	var layout packet.Layout
	layout.Parse(frame)
	if s.fault != nil || layout.Protocol == packet.TCP || !d.frames[numberOf(frame)].promised { // it may need bytes that were lost
		return
	}
	f := &d.frames[numberOf(frame)]
	if at, came := d.firstTry[f.last]; came && f.first == f.last && s.Now > at+longest {
		s.fail("a real-time frame has waited for %v", s.Now-at)
	}
}

func TestRepairNeedsBothEnds(t *testing.T) {
	s := newSimulation(1)
	defer s.Close()
	s.weather = weather{Delay: 20 * time.Millisecond, Loss: 0.05}
	s.Sites[1].Probe.Released = true
	for i := range s.Sites {
		s.must(s.Sites[i].Settings.Assign("wan-rate=1gbit", "repair=auto"))
		s.must(s.Start(i))
	}
	s.awaitTunnel()
	traffic := newSource(s.random)
	for range 200 {
		traffic.burst(func(frame []byte, flow int) { s.send(0, frame, flow) })
		s.wait(time.Millisecond)
	}
	s.wait(3 * time.Second)
	s.checkCounters(0)
	d, repair := &s.directions[0], s.Sites[0].Stats().Repair
	if s.fault != nil || repair.State != dataplane.RepairOldPeer || repair.Bytes > 0 || d.delivered < len(d.frames)/2 {
		t.Errorf("%d of %d frames came, with %+v: %v", d.delivered, len(d.frames), repair, s.fault)
	}
}
