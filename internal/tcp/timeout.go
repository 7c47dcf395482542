package tcp

import (
	"cmp"
	"time"
)

const (
	// GiveUpAfter is for how long bytes wait for an answer. Linux, the most patient of hosts, waits 15 to 17 minutes.
	GiveUpAfter = 20 * time.Minute

	leastProbe, delayedACK    = 10 * time.Millisecond, 50 * time.Millisecond
	leastTimeout, mostTimeout = 200 * time.Millisecond, 10 * time.Second
	// If no long segment has ever arrived, those from this timeout on are small, in case the path's MTU is.
	smallFrom, smallMSS = 3, 1024
)

// timer is a Sender's retransmission timer, which also probes for a lost tail and a closed window.
type timer struct {
	deadline    time.Duration // or zero
	silentSince time.Duration // or zero
	expiries    int           // since the last progress
	backoff     int           // timeouts since the last sample of the round trip

	probesTail, probesWindow bool
	fits                     bool // a long segment has arrived
}

func (t *timer) progress() {
	t.deadline, t.silentSince = 0, 0
	t.expiries, t.probesTail = 0, false
}

// Silent reports whether the host has let a timeout pass, and has not answered since.
func (s *Sender) Silent() bool { return s.timedOut && s.expiries > 0 }

// Deadline returns when Expire must be called, and the sender be asked again for what to send.
func (s *Sender) Deadline() time.Duration {
	return min(cmp.Or(s.deadline, Never), cmp.Or(s.resumeAt, Never))
}

func (s *Sender) mayProbe() bool { return s.sack && s.expiries == 0 && s.backoff == 0 }

// Arm sets the deadline, if bytes are in flight or wait for the window.
func (s *Sender) Arm(now time.Duration, waiting bool) {
	timeout := s.Trip.late(leastTimeout)
	switch {
	case s.deadline != 0 || s.Flight() == 0 && (!waiting || s.Window > 0):
		return
	case s.gapAt != 0:
		timeout = s.gapAt + s.patience - now
	case s.Window == 0:
		timeout = backOff(timeout, s.expiries)
	case !s.mayProbe():
		timeout = backOff(timeout, s.backoff)
	case s.Flight() <= s.MSS:
		timeout = s.Trip.late(s.Trip.Smoothed + delayedACK)
	default:
		timeout = s.Trip.late(max(s.Trip.Smoothed, leastProbe))
	}
	s.deadline = now + max(timeout, 1)
}

func backOff(timeout time.Duration, times int) time.Duration {
	return min(timeout<<min(times, 8), max(2*timeout, mostTimeout))
}

// Expire acts on the deadline, if that has passed. It reports false when it is time to give up.
func (s *Sender) Expire(now time.Duration) bool {
	if now >= s.resumeAt {
		s.resumeAt = 0
	}
	if s.deadline == 0 || now < s.deadline {
		return true
	}
	s.deadline = 0
	switch {
	case s.gapAt != 0:
		s.findLoss(now)
		return true
	case s.Flight() == 0:
		s.probesWindow = true
	case s.Window == 0:
		s.ResendAll()
	case !s.mayProbe():
		s.timeOut(now)
	case s.recovering: // the resends were lost too
		s.congestion.Shrink(s.Flight())
		s.ResendAll()
	default:
		s.probesTail = true
	}
	s.expiries++
	if s.silentSince == 0 {
		s.silentSince = now
	}
	return now-s.silentSince < GiveUpAfter
}

func (s *Sender) timeOut(now time.Duration) {
	if !s.recovering {
		s.recover(now)
	}
	s.goBack()
	s.backoff++
	if s.expiries >= smallFrom && !s.fits {
		s.MSS = min(s.MSS, smallMSS)
	}
}
