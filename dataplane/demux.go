package dataplane

import (
	"time"

	"refrain/internal/packet"
	"refrain/internal/peer"
	"refrain/internal/tunnel"
)

const (
	// Reading an unused socket costs a system call, so it is done only this often.
	idleReadEvery = time.Millisecond
	// A standby input is read at every step for this long after a datagram.
	activeFor = 5 * time.Second
)

// demux is the first stage from the WAN. It brings each datagram to its peer, on the worker of its lane or, at a hub, of that peer.
type demux struct {
	step      *step
	id        int
	roster    *roster
	placement placement

	inputs []*input
	relays []Sender // one place for each worker
}

func (d *demux) receive() {
	for _, in := range d.inputs {
		if in.skipped(d.step.now) {
			continue
		}
		d.receiveFrom(in)
		for more := midwayBatches; more > 0 && len(in.waiting) == 0 && in.isMidway(); more-- {
			d.receiveFrom(in)
		}
	}
}

func (d *demux) receiveFrom(in *input) {
	s := d.step
	if len(in.waiting) == 0 {
		in.waiting = in.take(batchSize)
		if in.standby && len(in.waiting) > 0 {
			in.activeUntil = s.now + activeFor
		} else if !in.relayed && d.roster.sole != nil {
			d.roster.sole.link.Counters.Received += uint64(len(in.waiting))
		}
	}
	for ; len(in.waiting) > 0; in.waiting = in.waiting[1:] {
		if !d.dispatch(in.waiting[0]) {
			s.blocked = true
			return
		}
		s.busy = true
		if !in.relayed {
			s.counters.WANIn.add(len(in.waiting[0]))
		}
	}
}

// dispatch reports false if the frame must wait for room.
func (d *demux) dispatch(frame []byte) (done bool) {
	var layout packet.Layout
	layout.Parse(frame)
	datagram := layout.Datagram(frame)
	lane, ok := tunnel.LaneOf(datagram)
	if !ok || len(frame) > peer.MaxFrame {
		d.step.counters.Rejects[Foreign]++
		return true
	}
	slot, owner := 0, lane%len(d.relays)
	if d.roster.uplink != nil && tunnel.SlotOf(datagram) != 0 {
		slot = tunnel.SlotOf(datagram)
		owner = d.placement.of(slot)
	}
	if owner != d.id {
		return send(d.relays[owner], frame)
	}
	x := d.roster.at(slot)
	if x == nil {
		d.step.counters.Rejects[UnknownSession]++
		return true
	}
	d.roster.use(x)
	if done = x.link.Open(lane, frame, &layout); done {
		x.wanIn.add(len(frame))
	}
	return done
}

// skipped reports whether a step may skip the input. If a datagram waits there, its file keeps the worker awake.
func (in *input) skipped(now time.Duration) bool {
	if !in.costly || now < in.activeUntil {
		return false
	}
	if now < in.readAt+idleReadEvery {
		return true
	}
	in.readAt = now
	return false
}
