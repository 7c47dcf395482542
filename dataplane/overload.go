package dataplane

import (
	"sync/atomic"
	"time"

	"refrain/internal/shed"
	"refrain/shim"
)

const (
	// shortBatch bounds what can arrive between two looks at a ring that may soon be full.
	shortBatch = 16
	// shortFrame is below the mean size of any bulk transfer's frames, acknowledgements aside.
	shortFrame = 600

	// slowFor is how long batches stay short once zstd has had some work.
	slowFor = 5 * time.Millisecond

	backlogScale = 1 << 16
)

// overload decides how hard a worker's encoders compress, and how much they shed.
type overload struct {
	ladder    shed.Ladder
	busy      func() time.Duration
	governor  shed.Governor
	byZstd    uint64 // bytes, when slowUntil was set
	slowUntil time.Duration
	judged    Traffic       // from the LAN, when the size of its frames was last judged
	steers    bool          // frames to other workers,
	backlog   atomic.Uint32 // who read this
}

// A backlogged Receiver tells what share of its room is taken by frames that wait.
type backlogged interface{ Backlog() float64 }

// plan chooses the effort for the next batch, and may make that shorter. Packed is how many bytes zstd has had in all.
// Frames from the WAN count too: decoding has nothing to shed, so encoding must make room for it.
func (o *overload) plan(s *step, packed uint64, lan, wan []*input) {
	backlog := max(fullest(lan), fullest(wan))
	if o.steers {
		o.backlog.Store(uint32(backlog * backlogScale))
	}
	s.spare = o.ladder.Next(s.now, o.busy(), backlog, s.throttled)
	s.shed = o.shed(s, backlog)
	s.throttled = false
	if packed-o.byZstd > shortBatch*shortFrame {
		o.byZstd, o.slowUntil = packed, s.now+slowFor
	}
	if s.settings.Autotune && (s.shed <= 1 && backlog > 0.5 || s.shed == 0 && s.now < o.slowUntil) {
		s.batch = min(s.batch, shortBatch)
	}
}

func (o *overload) shed(s *step, backlog float64) (steps int) {
	if !s.settings.Autotune {
		return 0
	}
	if in := s.counters.LANIn; in.Frames >= o.judged.Frames+batchSize {
		o.governor.Short = in.Bytes-o.judged.Bytes < shortFrame*(in.Frames-o.judged.Frames)
		o.judged = in
	}
	o.governor.Steps = shim.MaxShed
	if s.throttled {
		o.governor.Blocked()
	}
	return o.governor.Next(s.now, backlog)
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
