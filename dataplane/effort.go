package dataplane

import "refrain/internal/shed"

// effort decides how much an encoder sheds.
type effort struct {
	shed.Governor
	judged Traffic // from the LAN, when the size of its frames was last judged
}

// A backlogged Receiver tells what share of its room is taken by frames that wait.
type backlogged interface{ Backlog() float64 }

// shortBatch bounds what can arrive between two looks at a ring that may soon be full.
const shortBatch = 16

// shortFrame is below the mean size of any bulk transfer's frames, acknowledgements aside.
const shortFrame = 600

// chooseEffort sets the encoder up for its next batch, and returns that batch's greatest size.
// Frames from the WAN count too: decoding has nothing to shed, so encoding must make room for it.
func (c *tunnelCarrier) chooseEffort() (frames int) {
	if !c.settings.Autotune {
		return c.batch
	}
	backlog := max(fullest(c.lanInputs), fullest(c.wanInputs))
	if c.byFlow != nil {
		c.backlog.Store(uint32(backlog * backlogScale))
	}
	if in := c.counters.LANIn; in.Frames >= c.effort.judged.Frames+batchSize {
		c.effort.Short = in.Bytes-c.effort.judged.Bytes < shortFrame*(in.Frames-c.effort.judged.Frames)
		c.effort.judged = in
	}
	steps := c.effort.Next(c.now, backlog)
	c.encoder.Shed(steps)
	if steps <= 1 && backlog > 0.5 || steps == 0 && c.settings.Compress == "best" {
		return min(c.batch, shortBatch)
	}
	return c.batch
}

func fullest(inputs []*input) (backlog float64) {
	for _, in := range inputs {
		if in.gauge != nil {
			backlog = max(backlog, in.gauge.Backlog())
		}
	}
	return backlog
}

const backlogScale = 1 << 16

// A steeredBacklog is that of a relay from the LAN. The relay is short and never
// overflows: while it is filling, what matters is the ring of the worker that feeds it.
type steeredBacklog struct {
	relay  backlogged
	feeder *worker
}

func (s steeredBacklog) Backlog() float64 {
	if s.relay.Backlog() < 0.25 {
		return 0
	}
	return float64(s.feeder.backlog.Load()) / backlogScale
}
