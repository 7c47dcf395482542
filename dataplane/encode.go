package dataplane

import (
	"time"

	"refrain"
	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/repair"
	"refrain/internal/tunnel"
	"refrain/shim"
)

// A tunnelCarrier is a worker's encoder and lanes. This file has the way out, and decode.go the way in.
type tunnelCarrier struct {
	*worker
	peer *peer

	encoder                      *shim.Encoder
	emit                         func(head, literals []byte)
	effort                       effort
	speculates                   bool
	batch                        int      // frames that datagramsPerBatch is enough for
	encoding                     [][]byte // for the probe
	contested, yielding          bool     // see rate.Estimator
	peerRepairs, peerAccelerates bool
	peerHandsBack                bool
	prefixed                     []byte      // the head of a marked frame's record
	flow                         repair.Flow // of the frame that is being encoded, under repair
	paused                       bool        // while the store is changed under it

	// lanes[i] is lane id + i × workers. The first carries this worker's records;
	// the others exist because the peer has more workers.
	lanes, spareLanes []*lane

	storeTalk
	route    route
	moved    bool // the peer has yet to hear of the route
	portTest portTest

	received     uint64 // frames from the WAN port
	lanFullSince time.Duration
}

func newTunnelCarrier(p *peer, w *worker) *tunnelCarrier {
	config := p.config
	c := &tunnelCarrier{worker: w, peer: p, lanFullSince: never}
	c.encoder = shim.NewEncoder(p.store.Shard(w.id), refrain.Kernel(config.Settings.CPUKernel), shim.Options{})
	c.encoder.Observe = config.Probe.Match
	c.emit = c.put
	c.prefixed = make([]byte, 0, 1+shim.MaxRecord)
	c.effort.Steps = shim.MaxShed
	longestRecord := config.LAN.MaxFrame + shim.MaxRecord - shim.MaxFrame
	c.batch = min(batchSize, (datagramsPerBatch-tunnel.TickDatagrams-leaseDatagrams)/tunnel.DatagramsFor(longestRecord))
	return c
}

func (c *tunnelCarrier) configure() {
	c.speculates = c.settings.References == "auto"
	c.encoder.SetOptions(encoderOptions(&c.settings))
	c.encoder.Shed(0)
	c.configureLanes()
	if c.custody != nil {
		c.custody.Conditions = c.custodyConditions()
	}
}

// screen drops the tunnel's own datagrams, which come when both ports share a switch.
// Carrying them would make more of them without end.
func (c *tunnelCarrier) screen(frames [][]byte) [][]byte {
	const minimal = 60 // no message of the tunnel fits in such a frame
	if len(c.lanes) == 0 {
		return frames
	}
	kept := frames[:0]
	for _, frame := range frames {
		if len(frame) > minimal && packet.MayHaveAddress(frame, c.lanes[0].localTail) && c.isOwnDatagram(frame) {
			c.counters.Drops[Loop]++
		} else {
			kept = append(kept, frame)
		}
	}
	return kept
}

func (c *tunnelCarrier) isOwnDatagram(frame []byte) bool {
	c.layout.Parse(frame)
	ours, theirs := c.layout.Endpoints(frame)
	if ours.Addr() != c.route.Local {
		ours, theirs = theirs, ours
	}
	l := c.lanes[0]
	between := ours.Addr() == c.route.Local && theirs.Addr() == l.envelope.To.Addr()
	return c.layout.Protocol == packet.UDP && between && int(ours.Port()-c.peer.port) < l.count
}

func (c *tunnelCarrier) up() bool { return len(c.lanes) > 0 && c.lanes[0].Up() }

func (c *tunnelCarrier) plan() (frames int) {
	if c.paused {
		return 0
	}
	return c.chooseEffort()
}

func (c *tunnelCarrier) fits() bool {
	fits := c.wan.Fits(datagramsPerBatch)
	if !fits {
		c.effort.Blocked()
	}
	return fits
}

func (c *tunnelCarrier) send(frames [][]byte) (cost int) {
	if c.settings.MSSClamp {
		for _, frame := range frames {
			c.lanes[0].clampMSS(frame)
		}
	}
	before := c.encoder.Counters.RecordBytes
	c.encoding = frames
	if c.lanes[0].Repairing() {
		c.sendInOrder(frames)
	} else {
		c.encoder.Trusting = c.speculates && c.lanes[0].Clean()
		c.encoder.Encode(frames, c.emit)
	}
	return int(c.encoder.Counters.RecordBytes - before)
}

func (c *tunnelCarrier) put(head, literals []byte) {
	if c.sendsMarked {
		head = append(append(c.prefixed, protocol.Accelerated), head...)
	}
	var first, last uint64
	if l := c.lanes[0]; l.Repairing() {
		first, last = l.PutInOrder(c.flow, head, literals)
	} else {
		first, last = l.Put(head, literals)
	}
	if observe := c.peer.config.Probe.Record; observe != nil {
		observe(c.encoding[0], c.id, len(head)+len(literals), first, last)
		c.encoding = c.encoding[1:]
	}
}

// While the link is busy, nothing is gained by sending a datagram that is not full, or by saving less.
func (c *tunnelCarrier) tick(hold bool) (due time.Duration) {
	due = never
	if hold {
		c.effort.Blocked()
	}
	if c.onStandby {
		due = c.testPort()
	}
	if c.rate > 0 && len(c.lanes) > 0 {
		c.followPath(hold)
	}
	if c.shares && len(c.lanes) > 0 {
		due = min(due, c.keepLease())
	}
	if c.keeper != nil {
		due = min(due, c.tellForKeeper())
	}
	for _, l := range c.lanes {
		due = min(due, l.Tick(hold))
		l.codec.decoder.EndBatch()
		if l.Repairing() {
			due = min(due, c.mendDue())
		}
	}
	return due
}

func (c *tunnelCarrier) flush() {
	for _, l := range c.lanes {
		l.Flush()
	}
}

func (c *tunnelCarrier) report(s *Stats) {
	s.Encoder.Add(&c.encoder.Counters)
	for _, l := range c.spareLanes {
		s.Acked += l.Counters.Acked
		s.Lost += l.Counters.Lost
		s.Repair.add(&l.Counters)
		s.Drops[WANLoss] += l.Counters.RecordsLost
	}
	if c.id == 0 {
		s.Repair.State = c.repairState()
	}
	if c.id == 0 && len(c.lanes) > 0 {
		l := c.lanes[0]
		s.Contested = c.contested && c.findsRate()
		s.RoundTrip = l.RoundTrip()
		s.PathMTU = l.Size() + l.envelope.Size() - packet.EthernetSize
	}
}

func (c *tunnelCarrier) appendFlows(flows []shim.Flow) []shim.Flow {
	return c.encoder.AppendFlows(flows)
}
