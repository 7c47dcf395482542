package tcp

import "time"

// lossEvidence is how many segments must overtake one for it to count as lost.
const lossEvidence = 3

// recovery is a Sender's view of what is lost. From Una to lost, that is all that is not in
// sacked. Those bytes have been sent again up to resent.
type recovery struct {
	sacked       ranges
	sackedRoom   [32]span
	repeated     int // without SACK: bytes that repeated acknowledgements stand for
	lost, resent uint32
	forced       bool // the next resend goes whatever the congestion window says

	recovering, timedOut bool
	recoverAt            uint32 // signs of congestion from before it have been heeded
	partial              bool   // without SACK: an acknowledgement has shown a second loss
	doubled              uint32 // bytes before this may have come twice, which also draws repeats

	watchedEnd uint32        // all before it had been sent again
	watchedAt  time.Duration // by then

	// A path that reorders is given time to fill a gap.
	gapAt, patience time.Duration
	before          Window // the congestion window, in case the loss was none
	tooSoon         time.Duration
}

// Recovering reports whether the sender is making up for a loss.
func (s *Sender) Recovering() bool { return s.recovering }

// inNetwork returns the bytes that have neither arrived nor been lost.
func (s *Sender) inNetwork() int {
	return max(s.sacked.missing(span{s.Una, s.resent})+s.sacked.missing(span{s.lost, s.Next})-s.repeated, 0)
}

// furthest returns the end of all that is known to have arrived.
func (s *Sender) furthest() uint32 { return s.sacked.end(s.Una) }

// Resend returns the next segment to send again. Its length is zero if none is due.
func (s *Sender) Resend() (seq uint32, n int) {
	if s.probesTail { // which draws a SACK of all that is missing
		n = min(s.Flight(), s.MSS)
		return s.Next - uint32(n), n
	}
	seq, n = s.sacked.firstGap(span{s.resent, s.lost})
	n = min(n, s.MSS, Distance(seq, s.Una)+max(s.Window, 1))
	if n <= 0 || !s.forced && s.inNetwork()+n > s.congestion.Size {
		return seq, 0
	}
	return seq, n
}

func (s *Sender) noteResent(bytes span) {
	if !s.sack || Before(bytes.start, s.timedEnd) && !Before(bytes.end, s.timedEnd) {
		s.timedAt = 0 // the answer could be to either copy
	}
	if !s.probesTail && Before(bytes.start, s.lost) {
		s.resent = Later(s.resent, bytes.end)
		s.lost = Later(s.lost, s.resent)
	}
	s.probesTail, s.forced = false, false
}

// ResendAll takes all for lost that is not known to have arrived, and does not blame congestion.
func (s *Sender) ResendAll() {
	s.lost, s.resent = s.Next, s.Una
	s.repeated, s.watchedEnd = 0, s.Una
	s.doubled = s.Next
	s.timedAt, s.probesTail = 0, false
}

func (s *Sender) noteArrivals(o *Options, repeats bool) {
	if !s.sack && repeats && !s.partial && !s.timedOut && (s.recovering || Before(s.doubled, s.Una)) {
		s.repeated = min(s.repeated+s.MSS, s.Flight())
	}
	before := s.furthest()
	for blocks := o.sacked; len(blocks) >= 8; blocks = blocks[8:] {
		block := span{be.Uint32(blocks), be.Uint32(blocks[4:])}
		if start, end := block.start-s.Una, block.end-s.Una; start == 0 || start >= end || end > uint32(s.Flight()) {
			continue
		}
		// Forgetting a range costs only needless resends. The highest must stay, since it shows what has left the network.
		if !s.sacked.add(block) && Before(s.furthest(), block.end) {
			s.sacked[len(s.sacked)-1] = block
		}
	}
	if s.recovering && s.furthest() != before {
		s.progress()
	}
}

// followUna is for when so many more bytes have been acknowledged.
func (s *Sender) followUna(now time.Duration, acked int) {
	s.sacked.advance(s.Una)
	s.repeated = max(s.repeated-max(acked-s.MSS, 0), 0)
	s.lost, s.resent = Later(s.lost, s.Una), Later(s.resent, s.Una)
	s.gapAt = 0
	switch {
	case !s.recovering:
		s.repeated = 0
	// It cannot be the answer to the resend. After a timeout it is, and the path is shorter than was thought.
	case now < s.tooSoon && !s.timedOut:
		s.congestion = s.before
		s.patience = min(s.patience+s.Trip.least/4, s.Trip.Smoothed)
		s.lost, s.recoverAt = s.Una, s.Una-1
		s.resent = s.Una
		s.endRecovery()
	case !Before(s.Una, s.recoverAt):
		s.endRecovery()
	case s.sack || s.timedOut:
	case !s.partial:
		s.lost = s.Una + uint32(min(s.MSS, s.Flight()))
		s.partial, s.forced = true, true
	default: // one segment a round trip, as NewReno goes on, would take minutes over a burst of losses
		s.goBack()
	}
	s.recoverAt, s.doubled = Later(s.recoverAt, s.Una-1), Later(s.doubled, s.Una-1)
}

// goBack sends all again, in slow start.
func (s *Sender) goBack() {
	s.timedOut, s.recoverAt = true, s.Next
	s.congestion.restart(1)
	s.sacked = s.sacked[:0] // the host may have dropped those bytes since
	s.ResendAll()
}

func (s *Sender) endRecovery() {
	s.recovering, s.timedOut = false, false
	s.repeated, s.partial = 0, false
}

func (s *Sender) findLoss(now time.Duration) {
	furthest := s.furthest()
	if s.recovering {
		s.lost = Later(s.lost, furthest)
		s.watchResends(now)
		return
	}
	overtaken := Distance(s.Una, furthest) > lossEvidence*s.MSS || s.repeated >= lossEvidence*s.MSS
	if s.gapAt == 0 && s.Flight() > 0 && (overtaken || furthest == s.Next) {
		s.gapAt = now
		s.deadline = 0
	}
	if s.gapAt != 0 && now >= s.gapAt+s.patience {
		s.recover(now)
		s.lost = Later(furthest, s.Una+uint32(min(s.MSS, s.Flight())))
		s.resent = s.Una
	}
}

// watchResends finds the resends that were lost too: acknowledgements still come, and theirs is overdue.
func (s *Sender) watchResends(now time.Duration) {
	switch {
	case !Before(s.Una, s.watchedEnd):
		s.watchedEnd, s.watchedAt = s.resent, now
	case now-s.watchedAt > max(s.Trip.latest, s.Trip.Smoothed)*3/2+leastProbe:
		s.resent, s.watchedEnd = s.Una, s.Una
		s.forced = true
	}
}

func (s *Sender) recover(now time.Duration) {
	s.before, s.tooSoon = s.congestion, now+s.Trip.least*3/4
	s.slowDown()
	s.recovering, s.recoverAt = true, s.Next
	s.forced = true
	s.gapAt, s.watchedEnd = 0, s.Una
	s.deadline = 0
}

// slowDown heeds a sign of congestion, once for each flight.
func (s *Sender) slowDown() {
	if Before(s.recoverAt, s.Una) {
		s.congestion.Shrink(s.Flight())
		s.recoverAt = s.Next
	}
}
