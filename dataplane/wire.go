package dataplane

import (
	"time"

	"refrain/shim"
)

// A wire is the transport of a bridge: frames cross as they are.
type wire struct {
	wan     *Port
	now     time.Duration
	down    bool // a port has no link
	upSince time.Duration
}

func (t *wire) join(w *worker) carrier { return &wireCarrier{worker: w} }

func (t *wire) shape() wanShape { return wanShape{maxFrame: t.wan.MaxFrame, batch: batchSize} }

func (t *wire) up() bool { return !t.down }

// apply lets every frame cross: a bump in the wire hides no station from the other side.
// Nor does it get the acknowledgements by which a rate is found.
func (t *wire) apply(s *Settings) {
	s.MACLearning = false
	s.WANRate = max(s.WANRate, 0)
}

func (t *wire) supervise(now time.Duration) {
	t.now = now
	if t.down {
		t.upSince = now
	}
}

func (t *wire) report(s *Stats) {
	s.Bridge = true
	s.State, s.UpFor = Up, t.now-t.upSince
	if t.down {
		s.State = NoLink
	}
}

func (t *wire) close() {}

// A wireCarrier copies frames between a worker's two ports.
type wireCarrier struct {
	*worker
	flows flowTable
}

func (c *wireCarrier) receive() (busy bool) {
	for _, in := range c.wanInputs {
		if !c.lanFits(batchSize) {
			c.blocked = true
			break
		}
		frames := in.frames[:in.Receive(in.frames[:])]
		c.counters.WANIn.addAll(frames)
		for _, frame := range frames {
			c.deliver(frame)
		}
		busy = busy || len(frames) > 0
	}
	return busy
}

func (c *wireCarrier) deliver(frame []byte) {
	config := &c.end.config
	if config.WAN.Offloaded {
		c.layout.Parse(frame)
		c.layout.FinishChecksum(frame)
	}
	cost := c.countArrival(frame, len(frame))
	switch {
	case len(frame) > config.LAN.MaxFrame:
		c.counters.Drops[TooLongForLAN]++
	case c.answers && !c.passesToLAN(frame, false):
	case send(c.lan, frame):
		c.countToLAN(frame, cost)
	default:
		c.counters.Drops[LANFull]++
	}
}

func (c *wireCarrier) send(frames [][]byte) (cost int) {
	for _, frame := range frames {
		buffer := c.wan.Buffer()
		if len(frame) > min(len(buffer), c.end.config.WAN.MaxFrame) || len(frame) == 0 {
			c.counters.Drops[TooLong]++
			continue
		}
		c.flows.count(c.now, frame, len(frame), len(frame))
		c.transmit(copy(buffer, frame))
		cost += len(frame)
	}
	return cost
}

func (c *wireCarrier) screen(frames [][]byte) [][]byte { return frames }
func (c *wireCarrier) up() bool                        { return true }
func (c *wireCarrier) plan() int                       { return batchSize }
func (c *wireCarrier) fits() bool                      { return c.wan.Fits(batchSize) }
func (c *wireCarrier) tick(bool) time.Duration         { return never }
func (c *wireCarrier) flush()                          {}
func (c *wireCarrier) configure()                      {}
func (c *wireCarrier) report(*Stats)                   {}

func (c *wireCarrier) appendFlows(flows []shim.Flow) []shim.Flow { return c.flows.appendTo(flows) }
