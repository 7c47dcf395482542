package dataplane

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/repair"
	"refrain/internal/tunnel"
)

// A RepairState says whether an end repairs what it sends and, if not, why.
type RepairState string

// The states of repair.
const (
	RepairOn        RepairState = "on"
	RepairOff       RepairState = "off"
	RepairUnpaced   RepairState = "unpaced"
	RepairOldPeer   RepairState = "old-peer"
	RepairContested RepairState = "contested" // the hosts must see the loss, to share the link
	RepairNoMemory  RepairState = "no-memory"
)

// RepairStats describe the repair of what an end sends, but for the last two.
type RepairStats struct {
	State          RepairState
	Resent, Parity uint64 // datagrams
	Bytes          uint64 // that repair has added on the WAN
	Mended         uint64 // lost datagrams that the peer has got after all
	Unrepaired     uint64 // lost datagrams with frames that it never got
	Held, Expired  uint64 // frames from the peer that have waited for an earlier one, and those that did so in vain
}

func (s *RepairStats) add(c *tunnel.Counters) {
	s.Resent += c.Repair.Resent
	s.Parity += c.Repair.Parity
	s.Bytes += c.Repair.Bytes
	s.Mended += c.Repair.Mended
	s.Unrepaired += c.Unrepaired
	s.Held += c.Repair.Held
	s.Expired += c.Repair.Expired
}

// reserveRepair sets aside a lane's memory for repair, none of which is touched until either end is paced.
func (l *lane) reserveRepair() {
	if l.repairMemory == nil {
		l.repairMemory, _ = mem.Map(tunnel.RepairMemory) // status says if it fails
	}
	if l.repairMemory != nil {
		l.AllowRepair(l.repairMemory.Bytes)
	}
}

func (c *tunnelCarrier) wantsRepair() bool { return c.settings.Repair == "auto" }

func (c *tunnelCarrier) repairState() RepairState {
	switch {
	case !c.wantsRepair():
		return RepairOff
	case c.rate == 0 && !c.end.config.Probe.RepairUnpaced:
		return RepairUnpaced
	case len(c.lanes) > 0 && !c.peerRepairs:
		return RepairOldPeer
	case len(c.lanes) > 0 && c.lanes[0].repairMemory == nil:
		return RepairNoMemory
	case c.contested:
		return RepairContested
	}
	return RepairOn
}

// configureRepair must follow any change of what repairState looks at.
func (c *tunnelCarrier) configureRepair() {
	if len(c.lanes) == 0 {
		return
	}
	state, l := c.repairState(), c.lanes[0]
	l.SetRepair(state == RepairOn)
	l.Options.Feedback = c.findsRate() || c.rate > 0 && (state == RepairOn || state == RepairContested)
	if !l.Options.Feedback {
		c.rate, c.contested = c.settings.WANRate, false
	}
}

// sendInOrder encodes frames one at a time, since only TCP's can wait for the bytes that they refer to.
func (c *tunnelCarrier) sendInOrder(frames [][]byte) {
	l := c.lanes[0]
	for i, frame := range frames {
		if c.rate > 0 { // it has just left the queue
			c.flow.Hash, c.flow.Reliable = c.queue.Order()
		} else {
			c.layout.Parse(frame)
			c.flow = repair.Flow{Hash: c.layout.OrderHash(frame), Reliable: c.layout.Protocol == packet.TCP}
		}
		if c.flow.Reliable {
			c.encoder.Trusting = c.speculates && l.Sound()
		} else {
			c.encoder.Trusting = c.speculates && l.Clean()
		}
		c.encoder.Encode(frames[i:i+1], c.emit)
	}
}

// mend sends what repair has due, ahead of new frames and out of the same rate.
func (c *tunnelCarrier) mend() (busy bool) {
	if len(c.lanes) == 0 || !c.lanes[0].Repairing() {
		return false
	}
	for sent := 0; sent < batchSize && !c.linkBusy() && c.wan.Fits(tunnel.MendDatagrams) && c.lanes[0].Mend(); sent++ {
		busy = true
	}
	return busy
}

func (c *tunnelCarrier) mendDue() time.Duration {
	const portPoll = 100 * time.Microsecond
	return max(c.lanes[0].MendAt(), c.end.link.pacer.Free(), c.now+portPoll)
}
