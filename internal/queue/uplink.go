package queue

import (
	"time"

	"refrain/internal/rate"
)

// roundTime is about how long the busy shapers of an Uplink take for a turn each, unless they are many.
const roundTime = 2 * time.Millisecond

// An Uplink is one worker's part of a link that many peers share. Their shapers take turns on it as the flows of a Queue do.
type Uplink struct {
	link  *rate.Uplink
	share rate.Share
	rate  int

	fresh, old roster
	waiting    int
	current    *Shaper // whose turn it is
	sent       int     // bytes, in this step
}

// A roster has the shapers that wait for their turns.
type roster struct{ head, tail *Shaper }

// turn is a Shaper's part in that.
type turn struct {
	deficit       int
	listed, wants bool
	next          *Shaper
	pacedAt       time.Duration // when its own pace has last made it wait
}

func (l *roster) push(s *Shaper) {
	s.turn.next = nil
	if l.head == nil {
		l.head = s
	} else {
		l.tail.turn.next = s
	}
	l.tail = s
}

// NewUplink returns a part of link.
func NewUplink(link *rate.Uplink) *Uplink {
	return &Uplink{link: link, share: rate.Share{Pacer: &link.Pacer}}
}

// Begin starts a step.
func (u *Uplink) Begin(now time.Duration) {
	u.rate = u.link.Rate()
	u.share.Claim(now, u.waiting)
}

// End ends one, and returns when the next is due.
func (u *Uplink) End(now time.Duration) (due time.Duration) {
	const soonest = 10 * time.Microsecond
	if u.sent > 0 || u.rate > 0 {
		u.link.Step(now, u.sent, u.waiting > 0 && u.isBusy(now))
	}
	u.sent = 0
	if u.waiting == 0 {
		return never
	}
	return max(u.share.Free(), now+soonest)
}

func (u *Uplink) isBusy(now time.Duration) bool { return u.rate > 0 && u.share.Free() > now }

func (u *Uplink) quantum() int {
	const most = 64 << 10
	return min(max(int(roundTime.Seconds()*float64(u.rate)/8)/max(u.waiting, 1), quantum), most)
}

// evenRate is what each busy peer is sure of, or zero.
func (u *Uplink) evenRate() int { return u.rate / max(u.link.Pacer.Flows(), 1) }

// admits reports whether a shaper may send now: in its turn, or while no other waits.
func (u *Uplink) admits(now time.Duration, s *Shaper) bool {
	return u.rate == 0 || !u.isBusy(now) && (u.waiting == 0 || s == u.current && s.turn.deficit > 0)
}

func (u *Uplink) credit(now time.Duration, s *Shaper) int {
	switch {
	case u.rate == 0:
		return unlimited
	case u.waiting == 0:
		return u.share.Credit(now)
	case s == u.current:
		return min(u.share.Credit(now), s.turn.deficit)
	}
	return 0
}

func (u *Uplink) charge(now time.Duration, s *Shaper, n int) {
	u.sent += n + rate.Framing
	if u.rate > 0 {
		s.turn.deficit -= n
		u.share.Charge(now, n)
	}
}

func (u *Uplink) enlist(s *Shaper) {
	s.turn.wants = true
	if !s.turn.listed {
		u.waiting++
		s.turn.listed, s.turn.deficit = true, u.quantum()
		u.fresh.push(s)
	}
}

// Next returns the shaper whose turn it is until the next call, or nil. Unless that waits again, it is taken to have no more.
func (u *Uplink) Next(now time.Duration) *Shaper {
	for u.current = nil; u.waiting > 0 && !u.isBusy(now); {
		from := &u.fresh
		if from.head == nil {
			from = &u.old
		}
		s := from.head
		if s.turn.wants && (s.turn.deficit > 0 || u.rate == 0) {
			s.turn.wants, u.current = false, s
			return s
		}
		from.head = s.turn.next
		switch {
		case s.turn.deficit <= 0 && u.rate > 0:
			s.turn.deficit += u.quantum()
			u.old.push(s)
		case from == &u.fresh: // or a peer could stay fresh by pausing for a moment
			u.old.push(s)
		default:
			s.turn.listed = false
			u.waiting--
		}
	}
	return nil
}

// Pause ends a turn early. It is taken up again by the next call of Next.
func (u *Uplink) Pause() { u.current = nil }
