package dataplane

import (
	"time"

	"refrain/internal/tunnel"
)

// From the WAN to the LAN, a datagram is received, perhaps passed to the worker of
// its lane, and opened; each record in it is decoded into the LAN port's memory.

// lanTimeout is how long datagrams wait for a LAN port that takes no frames. After
// that the frames are dropped, so that the stores stay in step and the peer is heard.
const lanTimeout = 50 * time.Millisecond

func (c *tunnelCarrier) receive() (busy bool) {
	for _, l := range c.lanes {
		l.SetTime(c.now)
	}
	if c.moved {
		c.announceMove()
	}
	for _, in := range c.wanInputs {
		if !in.skipped(c.now) {
			busy = c.receiveDatagrams(in) || busy
		}
	}
	if c.custody != nil {
		c.custody.Conditions = c.custodyConditions()
	}
	return c.mend() || busy
}

func (c *tunnelCarrier) receiveDatagrams(in *input) (busy bool) {
	if len(in.waiting) == 0 {
		in.waiting = in.frames[:in.Receive(in.frames[:])]
		if in.standby && len(in.waiting) > 0 {
			in.activeUntil = c.now + activeFor
		} else if !in.relayed {
			c.received += uint64(len(in.waiting))
		}
	}
	for ; len(in.waiting) > 0; in.waiting = in.waiting[1:] {
		if !c.receiveDatagram(in.waiting[0]) {
			c.blocked = true
			break
		}
		busy = true
		if !in.relayed {
			c.counters.WANIn.add(len(in.waiting[0]))
		}
	}
	return busy
}

// waitsForLAN reports whether so many frames must wait for room.
func (c *tunnelCarrier) waitsForLAN(frames int) bool {
	if c.lanFits(frames) {
		c.lanFullSince = never
		return false
	}
	c.lanFullSince = min(c.lanFullSince, c.now)
	if c.now-c.lanFullSince >= lanTimeout {
		return false
	}
	c.effort.Blocked()
	return true
}

var rejects = [...]Reject{
	tunnel.Malformed: MalformedDatagram, tunnel.UnknownSession: UnknownSession, tunnel.Replayed: Replayed, tunnel.Forged: Forged,
}

// receiveDatagram reports false if the frame must wait for room.
func (c *tunnelCarrier) receiveDatagram(frame []byte) (done bool) {
	c.layout.Parse(frame)
	datagram := c.layout.Datagram(frame)
	id, ok := tunnel.LaneOf(datagram)
	place, owner := id/len(c.byLane), id%len(c.byLane)
	switch {
	case !ok || len(frame) > maxWANFrame:
		c.counters.Rejects[Foreign]++
		return true
	case owner != c.id:
		return send(c.byLane[owner], frame)
	case place >= len(c.lanes):
		c.counters.Rejects[UnknownSession]++
		return true
	case c.waitsForLAN(tunnel.MaxRecords):
		return false
	}
	l := c.lanes[place]
	switch outcome := l.Open(datagram); outcome {
	case tunnel.Newest:
		l.follow(frame, &c.layout)
	case tunnel.Reordered:
	default:
		c.counters.Rejects[rejects[outcome]]++
	}
	return true
}
