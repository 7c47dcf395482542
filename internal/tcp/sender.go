package tcp

import "time"

// A Sender decides what to send to a host, and when. Its owner holds the bytes, and a FIN counts as one.
//
// This file has what is sent and acknowledged, and recovery.go what is lost.
type Sender struct {
	Una, Next   uint32 // of the bytes that are sent and not acknowledged
	MSS, Window int
	Trip        RoundTrip
	congestion  Window
	sack        bool
	recovery
	timer

	timedEnd uint32
	timedAt  time.Duration // or zero
	sentAt   time.Duration
	pacedTo  time.Duration // when all that has been sent would have left, at an even pace
	resumeAt time.Duration // if that has held bytes back, or zero
	largest  int           // of the segments that have been sent
}

// Start begins at the given number. The round trip stays as it is.
func (s *Sender) Start(seq uint32, mss, window int, sack bool) {
	*s = Sender{Una: seq, Next: seq, MSS: mss, Window: window, Trip: s.Trip, sack: sack}
	s.congestion = NewWindow(InitialWindow*mss, mss)
	s.recovery = recovery{lost: seq, resent: seq, recoverAt: seq - 1, doubled: seq - 1}
	s.sacked = s.sackedRoom[:0]
}

// Flight returns how many bytes await an acknowledgement.
func (s *Sender) Flight() int { return int(s.Next - s.Una) }

// Limit returns the most that the host and the path take in a round trip.
func (s *Sender) Limit() int { return min(s.Window, s.congestion.Size) }

// Allowance returns how many new bytes may be sent.
func (s *Sender) Allowance(now time.Duration) int {
	if s.Flight() == 0 && now-s.sentAt > s.Trip.late(leastTimeout) {
		s.congestion.restart(InitialWindow) // no acknowledgements are left to space a burst
	}
	n := max(min(s.Window-s.Flight(), s.congestion.Size-s.inNetwork()), 0)
	s.resumeAt = 0
	if lead := s.timeFor(burst * s.MSS); n > 0 && s.pacedTo-now > lead {
		s.resumeAt = s.pacedTo - lead*7/8
		return 0
	}
	return n
}

// timeFor spreads a window over most of a round trip. In one burst it would overflow a far host's queue long before it fills the path.
func (s *Sender) timeFor(bytes int) time.Duration {
	const near, gain = 5 * time.Millisecond, 1.5
	if s.Trip.least < near {
		return 0
	}
	return time.Duration(float64(s.Trip.least) * float64(bytes) / (gain * float64(s.congestion.Size)))
}

// Sent notes a segment, new or not.
func (s *Sender) Sent(now time.Duration, seq uint32, n int) {
	end := seq + uint32(n)
	s.sentAt, s.largest = now, max(s.largest, n)
	s.pacedTo = min(max(s.pacedTo, now)+s.timeFor(n), now+s.Trip.least)
	if Before(seq, s.Next) {
		s.noteResent(span{seq, end})
	} else if s.timedAt == 0 {
		s.timedEnd, s.timedAt = end, now
	}
	s.Next = Later(s.Next, end)
}

// Acknowledge takes a segment that does not acknowledge more than has been sent, and its window in bytes.
func (s *Sender) Acknowledge(now time.Duration, segment *Segment, window int, o *Options) {
	acked := Distance(s.Una, segment.Ack)
	if acked < 0 {
		return
	}
	repeats := acked == 0 && s.Flight() > 0 && segment.Bare() && window == s.Window && window > 0
	if window == 0 { // it answers, so it is only slow
		s.silentSince = 0
	}
	reopened := s.Window == 0 && window > 0
	s.Window = window
	if acked > 0 {
		s.advance(now, acked)
	}
	if reopened { // what lay beyond the closed window was dropped
		s.ResendAll()
		s.progress()
	}
	s.noteArrivals(o, repeats)
	if s.timedAt != 0 && (!Before(s.Una, s.timedEnd) || s.sacked.missing(span{s.timedEnd - 1, s.timedEnd}) == 0) {
		s.Trip.sample(now - s.timedAt)
		s.timedAt, s.backoff = 0, 0
	}
	s.findLoss(now)
}

func (s *Sender) advance(now time.Duration, acked int) {
	inUse := 2*s.Flight() >= s.congestion.Size
	s.Una += uint32(acked)
	s.fits = s.fits || s.largest > smallMSS && acked > smallMSS
	s.progress()
	if inUse && (!s.recovering || s.timedOut) {
		if !s.sack && !s.recovering && s.Trip.queued() { // without SACK, the losses at the end of slow start are dear
			s.congestion.endSlowStart()
		}
		s.congestion.Grow(now, acked, &s.Trip)
	}
	s.followUna(now, acked)
}

// Narrow takes a router's word that the segment at seq was too long, and sends all again with at most so much payload.
func (s *Sender) Narrow(seq uint32, payload int) {
	if payload < s.MSS && seq-s.Una < uint32(s.Flight()) {
		s.MSS = payload
		s.ResendAll()
	}
}
