package rate

import (
	"sync/atomic"
	"time"
)

const (
	// burst is how much unused time a pacer keeps, to make up for late wake-ups.
	burst = 3 * time.Millisecond
	// Framing is Ethernet's preamble, checksum and gap.
	Framing = 24
)

// TimeFor returns how long an Ethernet frame of n bytes takes at rate bits a second.
func TimeFor(n, rate int) time.Duration {
	return time.Duration((n + Framing) * 8 * int(time.Second) / rate)
}

// A Pacer is a rate that workers have Shares of. The zero Pacer is ready, and holds nothing back.
type Pacer struct {
	rate  atomic.Int64
	free  atomic.Int64 // when the link will have sent all that it has been charged with
	flows atomic.Int64 // of all the shares
}

// SetRate applies to what has been charged and not yet sent, too.
func (p *Pacer) SetRate(now time.Duration, rate int) {
	before := p.rate.Load()
	if before == int64(rate) {
		return
	}
	p.rate.Store(int64(rate))
	for {
		free := p.free.Load()
		if p.free.CompareAndSwap(free, int64(rescale(now, time.Duration(free), before, int64(rate)))) {
			return
		}
	}
}

// Flows returns how many its shares have claimed.
func (p *Pacer) Flows() int { return int(p.flows.Load()) }

func rescale(now, free time.Duration, from, to int64) time.Duration {
	if free <= now || to == 0 {
		return min(free, now)
	}
	return now + time.Duration(float64(free-now)*float64(from)/float64(to))
}

// A Share is one worker's part of a Pacer. It is sure of as much of the rate as it has of the busy flows,
// and may use whatever the others leave.
type Share struct {
	Pacer *Pacer

	flows  int64
	busyAt time.Duration
	rate   int64         // that it is sure of
	free   time.Duration // as the Pacer's, at that rate
}

// Claim says how many of the worker's flows have frames to send. It must precede the other calls of a step.
func (s *Share) Claim(now time.Duration, flows int) {
	const linger = 50 * time.Millisecond // so that the others leave room for a call between its frames too
	if flows > 0 {
		s.busyAt = now
	} else if now-s.busyAt < linger {
		flows = int(min(s.flows, 1))
	}
	all := s.Pacer.flows.Load()
	if more := int64(flows) - s.flows; more != 0 {
		s.flows, all = int64(flows), s.Pacer.flows.Add(more)
	}
	rate := int64(0) // a worker that is alone needs no guarantee
	if s.flows < all {
		rate = s.Pacer.rate.Load() * s.flows / all
	}
	s.free, s.rate = rescale(now, s.free, s.rate, rate), rate
}

// Free returns when the worker may send again.
func (s *Share) Free() time.Duration {
	free := time.Duration(s.Pacer.free.Load())
	if s.rate > 0 {
		return min(free, s.free)
	}
	return free
}

// Credit returns for how many bytes the worker has had time by now.
func (s *Share) Credit(now time.Duration) int {
	bytes := func(free time.Duration, rate int64) int {
		return int(min(now-free, burst).Seconds() * float64(rate) / 8)
	}
	credit := bytes(time.Duration(s.Pacer.free.Load()), s.Pacer.rate.Load())
	if s.rate > 0 {
		return max(credit, bytes(s.free, s.rate))
	}
	return credit
}

// Forfeit gives up the unused time, which is for late wake-ups and not for a link that has been idle.
func (s *Share) Forfeit(now time.Duration) {
	if free := s.Pacer.free.Load(); free < int64(now) {
		s.Pacer.free.CompareAndSwap(free, int64(now)) // or another worker has just used it
	}
	s.free = max(s.free, now)
}

// Charge accounts for an Ethernet frame of n bytes.
func (s *Share) Charge(now time.Duration, n int) {
	rate := s.Pacer.rate.Load()
	if rate == 0 {
		return
	}
	if s.rate > 0 && s.free <= now { // what the others have left is not held against it
		s.free = max(s.free, now-burst) + TimeFor(n, int(s.rate))
	}
	for cost := int64(TimeFor(n, int(rate))); ; {
		if free := s.Pacer.free.Load(); s.Pacer.free.CompareAndSwap(free, max(free, int64(now-burst))+cost) {
			return
		}
	}
}
