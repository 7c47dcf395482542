package dataplane

import (
	"sync/atomic"

	"refrain/internal/peer"
	"refrain/internal/shed"
	"refrain/shim"
)

const (
	// shortBatch bounds what can arrive between two looks at a ring that may soon be full.
	shortBatch = 16
	// shortFrame is below the mean size of any bulk transfer's frames, acknowledgements aside.
	shortFrame = 600

	backlogScale = 1 << 16
)

// overload decides how much a worker's encoders shed.
type overload struct {
	governor shed.Governor
	judged   Traffic       // from the LAN, when the size of its frames was last judged
	steers   bool          // frames to other workers,
	backlog  atomic.Uint32 // who read this
}

// A backlogged Receiver tells what share of its room is taken by frames that wait.
type backlogged interface{ Backlog() float64 }

// plan sets the encoders up for their next batch, and returns that batch's greatest size.
// Frames from the WAN count too: decoding has nothing to shed, so encoding must make room for it.
func (o *overload) plan(s *step, links []*peer.Link, lan, wan []*input) (frames int) {
	frames = batchSize
	for _, link := range links {
		frames = min(frames, link.Batch())
	}
	if frames == 0 || len(links) == 0 || !s.settings.Autotune {
		return frames
	}
	backlog := max(fullest(lan), fullest(wan))
	if o.steers {
		o.backlog.Store(uint32(backlog * backlogScale))
	}
	if in := s.counters.LANIn; in.Frames >= o.judged.Frames+batchSize {
		o.governor.Short = in.Bytes-o.judged.Bytes < shortFrame*(in.Frames-o.judged.Frames)
		o.judged = in
	}
	o.governor.Steps = shim.MaxShed
	if s.throttled {
		o.governor.Blocked()
		s.throttled = false
	}
	steps := o.governor.Next(s.now, backlog)
	for _, link := range links {
		link.Encoder.Shed(steps)
	}
	if steps <= 1 && backlog > 0.5 || steps == 0 && s.settings.Compress == "best" {
		return min(frames, shortBatch)
	}
	return frames
}

func fullest(inputs []*input) (backlog float64) {
	for _, in := range inputs {
		if in.gauge != nil {
			backlog = max(backlog, in.gauge.Backlog())
		}
	}
	return backlog
}

// A steeredBacklog is that of a relay from the LAN. The relay is short and never
// overflows: while it is filling, what matters is the ring of the worker that fills it.
type steeredBacklog struct {
	relay    backlogged
	producer *overload
}

func (s steeredBacklog) Backlog() float64 {
	if s.relay.Backlog() < 0.25 {
		return 0
	}
	return float64(s.producer.backlog.Load()) / backlogScale
}
