package accelerate

import (
	"time"

	"refrain/internal/tcp"
)

const mostTimeout = 10 * time.Second

// A sender decides what to send to the other node. A tunnel that repairs loses next to nothing, and paces, so
// there is no slow start. After a loss it sends all again, since what had arrived then crosses as references.
type sender struct {
	una, next, highest uint32
	mss, window        int
	congestion         tcp.Window // binds only while the tunnel does not repair

	sawHole    bool // at una
	wentBackAt time.Duration
	deadline   time.Duration // or zero
	retries    int
}

func newSender(seq uint32, mss int) sender {
	return sender{una: seq, next: seq, highest: seq, mss: mss, window: tcp.MaxHeld, congestion: tcp.NewWindow(tcp.MaxHeld, mss), wentBackAt: -tcp.Never}
}

func (s *sender) flight() int { return int(s.next - s.una) }

func (s *sender) allowance(path *Conditions) int {
	if path.Repaired {
		return max(s.window-s.flight(), 0)
	}
	return max(min(s.window, s.congestion.Size)-s.flight(), 0)
}

func (s *sender) sent(size int, fin bool) {
	s.next += uint32(size)
	if fin {
		s.next++
	}
	s.highest = tcp.Later(s.highest, s.next)
}

func (s *sender) stop() { s.next, s.deadline = s.una, 0 }

// acknowledge takes one that is not of more than has been sent.
func (s *sender) acknowledge(now time.Duration, ack uint32, window int, hole bool, path *Conditions) {
	if tcp.Before(ack, s.una) {
		return
	}
	s.window = window
	if ack != s.una {
		s.congestion.Grow(now, int(ack-s.una), &tcp.RoundTrip{Smoothed: path.RoundTrip})
		s.una, s.sawHole = ack, false
		s.deadline, s.retries = 0, 0
		s.next = tcp.Later(s.next, ack)
	}
	// One word of a hole may be reordering, and for a round trip they are all of what was sent before.
	if hole && s.sawHole && now-s.wentBackAt > path.RoundTrip*5/4+2*ackDelay {
		s.goBack(now, path)
	}
	s.sawHole = hole
}

func (s *sender) goBack(now time.Duration, path *Conditions) {
	if !path.Repaired {
		s.congestion.Shrink(s.flight())
	}
	s.next, s.wentBackAt = s.una, now
}

// expire is for when the deadline has passed. It reports whether there was nothing to send again.
func (s *sender) expire(now time.Duration, path *Conditions) (idle bool) {
	s.deadline = 0
	s.retries = min(s.retries+1, 8)
	if s.flight() == 0 {
		return true
	}
	s.goBack(now, path)
	return false
}

// arm sets the deadline, if anything is in flight or waits for an answer.
func (s *sender) arm(now time.Duration, waits bool, path *Conditions) {
	if s.deadline != 0 || s.flight() == 0 && !waits {
		return
	}
	timeout := 2*path.RoundTrip + 200*time.Millisecond
	if path.Repaired {
		timeout *= 3 // longer than the tunnel tries
	}
	s.deadline = now + min(timeout<<s.retries, mostTimeout)
}
