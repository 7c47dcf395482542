package queue

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/rate"
)

const (
	// LinkMemory suits the queue of one link.
	LinkMemory = 8 << 20
	// HubMemory suits those of many.
	HubMemory = 32 << 20
	// unlimited is the credit of a link that is not paced.
	unlimited = 8 << 20
	// holdFor is how long a frame waits for the link to come up.
	holdFor = time.Second
	// retryEvery is how often a queue is tried that has frames and holds them back.
	retryEvery = 2 * time.Millisecond

	never = time.Duration(1 << 62)
)

// A Link takes the frames that a Shaper lets go.
type Link interface {
	Up() bool
	// Fits reports whether there is room for the next Send.
	Fits() bool
	// Send sets the Cost of each frame. What it puts on the wire, it charges to the Shaper.
	Send(frames []packet.Frame)
}

// A blockLink is a Link whose records may have many frames. It keeps back those for which the pace has no time yet.
type blockLink interface {
	// Span returns about how many bytes a batch should cost, or zero if nothing is gained by a large one.
	Span() int
	// Unsent returns how many frames it has kept back.
	Unsent() int
	// MayPass reports whether a frame may overtake what is unsent.
	MayPass(*packet.Frame) bool
	// Resume sends such frames, and about one datagram of the rest.
	Resume(passing []packet.Frame)
}

// A Shaper stands before one worker's share of a link. Frames wait in its queue while the link is down, or paced.
type Shaper struct {
	Queue *Queue
	// Blocks is the link, if it is such a one.
	Blocks blockLink
	// Uplink is set if the link has to share one.
	Uplink *Uplink
	// Rate is the pace in bits a second: the link's own, or its part of the Uplink if that is less. Zero is unlimited.
	Rate int
	// DropWhileDown, if set, takes the frames that would wait for the link.
	DropWhileDown func(frame []byte)
	// DownDrops counts the frames that the link has been down for.
	DownDrops uint64

	now   time.Duration
	link  Link
	own   int // rate, as set or found
	share rate.Share
	turn  turn
}

// NewShaper returns one whose frames wait in memory. Its tables grow as far as the account allows.
func NewShaper(link Link, pacer *rate.Pacer, memory *Memory, account *mem.Account) *Shaper {
	return &Shaper{Queue: newQueue(memory, account), link: link, share: rate.Share{Pacer: pacer}}
}

// Link returns that.
func (s *Shaper) Link() Link { return s.link }

// Configure takes effect with the next frame. A Rate below zero is one that will be found.
func (s *Shaper) Configure(options Options) {
	if options.Rate >= 0 {
		s.SetRate(options.Rate)
		s.share.Pacer.SetRate(s.now, options.Rate)
	}
	options.Rate = s.Rate
	s.Queue.Configure(options)
}

// SetRate takes the link's own.
func (s *Shaper) SetRate(own int) {
	s.own, s.Rate = own, own
	if s.Uplink != nil {
		s.Rate = rate.Lesser(own, s.Uplink.evenRate())
	}
}

// IsHeldByUplink reports whether its part of that is less than its own rate.
func (s *Shaper) IsHeldByUplink() bool {
	return s.Rate != s.own || s.Uplink != nil && s.AwaitsTurns(s.now)
}

// Begin starts a step.
func (s *Shaper) Begin(now time.Duration) {
	s.now = now
	s.SetRate(s.own)
	if s.own > 0 {
		s.share.Claim(now, max(s.Queue.busyFlows, min(s.Len(), 1)))
	}
}

// Close drops what waits, and returns how many frames that was.
func (s *Shaper) Close() (frames int) {
	s.turn.wants = false
	return s.Queue.Expire(never)
}

// unpaced reports whether frames never wait here. The input waits instead, while the link has no room.
func (s *Shaper) unpaced() bool { return s.Rate == 0 && s.link.Up() }

func (s *Shaper) unsent() bool { return s.Blocks != nil && s.Blocks.Unsent() > 0 }

// Len returns how many frames wait, in the queue and after it.
func (s *Shaper) Len() int {
	if s.Blocks == nil {
		return s.Queue.Len()
	}
	return s.Queue.Len() + s.Blocks.Unsent()
}

// Queues reports whether a batch that is offered now would wait for the pace.
func (s *Shaper) Queues() bool { return s.Rate > 0 && s.Len() > 0 }

// Accepts reports whether a batch may be offered and, if not, whether that is for want of room on the link.
func (s *Shaper) Accepts() (ok, blocked bool) {
	if !s.unpaced() {
		return true, false
	}
	if s.Len() > 0 {
		return false, false // what is queued goes first
	}
	fits := s.link.Fits()
	return fits, !fits
}

// Offer sends a batch, or queues it.
func (s *Shaper) Offer(now time.Duration, frames []packet.Frame) {
	if s.unpaced() && s.Len() == 0 && s.link.Fits() || s.hasTimeFor(now, frames) {
		s.link.Send(frames)
		return
	}
	if s.Len() == 0 && s.Blocks != nil && s.Blocks.Span() > 0 {
		s.share.Forfeit(now) // blocks leave the link idle often, and each burst after that would be a queue in front of a call
	}
	down := !s.link.Up()
	for i := range frames {
		switch {
		case down && s.DropWhileDown != nil:
			s.DropWhileDown(frames[i].Bytes)
			s.DownDrops++
		case down && s.Queue.Full():
			s.DownDrops++
		default:
			s.Queue.Push(now, &frames[i])
		}
	}
	s.Begin(now)
}

// hasTimeFor reports whether a whole batch would leave the queue at once, and so need not be copied to it.
func (s *Shaper) hasTimeFor(now time.Duration, frames []packet.Frame) bool {
	if s.Len() > 0 || !s.link.Up() {
		return false
	}
	credit := s.Credit(now)
	for i := range frames {
		credit -= len(frames[i].Bytes)
		if credit < 0 || s.Queue.mayBeVideo(&frames[i]) {
			return false
		}
	}
	return s.link.Fits()
}

// Serve sends up to most frames, for as long as the link has time for them. Blocked says that it has no room.
func (s *Shaper) Serve(now time.Duration, most int) (busy, blocked bool) {
	switch {
	case s.unsent():
		return s.resume(now)
	case s.Queue.Len() == 0 || most == 0:
		return false, false
	case !s.link.Up():
		s.DownDrops += uint64(s.Queue.Expire(now - holdFor))
		return false, false
	case !s.link.Fits():
		return false, true
	}
	span := 0
	if s.Blocks != nil {
		span = s.Blocks.Span()
	}
	for most > 0 && !s.Busy(now) && !s.unsent() {
		frames := s.Queue.Pop(now, s.Queue.batch[:most], s.Credit(now), span)
		if len(frames) == 0 {
			break
		}
		s.link.Send(frames)
		s.Queue.Charge(frames)
		most -= len(frames)
		busy = true
	}
	return busy, false
}

func (s *Shaper) resume(now time.Duration) (busy, blocked bool) {
	if !s.link.Fits() {
		return false, true
	}
	for n := 0; n < maxBatch && s.unsent() && !s.Busy(now); n++ {
		passing := s.Queue.popShort(s.Queue.batch[:], s.Blocks)
		s.Blocks.Resume(passing)
		s.Queue.Charge(passing)
		busy = true
	}
	return busy, false
}

// Credit returns for how many bytes the link has time.
func (s *Shaper) Credit(now time.Duration) int {
	credit := unlimited
	if s.own > 0 {
		credit = s.share.Credit(now)
	}
	if s.Uplink != nil {
		return min(credit, s.Uplink.credit(now, s))
	}
	return credit
}

// Charge accounts for a frame of n bytes on the wire.
func (s *Shaper) Charge(now time.Duration, n int) {
	if s.own > 0 {
		s.share.Charge(now, n)
	}
	if s.Uplink != nil {
		s.Uplink.charge(now, s, n)
	}
}

// Free returns when the link will have sent all that it has been charged with, at its own rate.
func (s *Shaper) Free() time.Duration { return s.share.Free() }

// Paces reports whether that is yet to come.
func (s *Shaper) Paces(now time.Duration) bool { return s.own > 0 && s.Free() > now }

// Busy reports whether frames must wait, for that or for a turn on the uplink.
func (s *Shaper) Busy(now time.Duration) bool {
	return s.Paces(now) || s.Uplink != nil && !s.Uplink.admits(now, s)
}

// AwaitTurn reports whether the uplink alone is in the way. Its Next then gives the shaper when its turn has come.
func (s *Shaper) AwaitTurn(now time.Duration) bool {
	waits := s.Uplink != nil && s.Uplink.rate > 0 && !s.Paces(now)
	if waits {
		s.Uplink.enlist(s)
	}
	return waits
}

// AwaitsTurns reports whether the uplink, and not its own pace, has lately held its frames back.
func (s *Shaper) AwaitsTurns(now time.Duration) bool {
	const lately = 20 * time.Millisecond
	return s.Len() > 0 && now-s.turn.pacedAt > lately
}

// Due returns when to call Serve again.
func (s *Shaper) Due(now time.Duration) time.Duration {
	switch {
	case s.Paces(now):
		s.turn.pacedAt = now
		return s.Free()
	case s.Len() == 0:
		return never
	case !s.link.Up():
		return now + holdFor/10
	case s.Busy(now) && s.AwaitTurn(now):
		return never
	}
	return now + retryEvery
}
