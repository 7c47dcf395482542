package edge

import "time"

const (
	initialWindow = 10 // segments
	leastWindow   = 4
	maxQueued     = 1 << 20

	leastProbe   = 10 * time.Millisecond
	leastTimeout = 200 * time.Millisecond
	mostTimeout  = 10 * time.Second
	maxRetries   = 14
	// From this retry on, segments are small, in case the path's MTU is.
	smallFrom, smallMSS = 4, 1024
)

// A Feeder decides what to send to a host, and when: NewReno (RFC 6582), with SACK as a sign of loss and a probe
// before any timeout. Its owner holds the bytes.
type Feeder struct {
	Queued  int // bytes from Una on
	Closing bool
	Done    bool // the FIN is acknowledged

	Una, Next, Highest uint32
	MSS, Window        int
	cwnd, threshold    int

	recovering bool
	recoverAt  uint32
	duplicates int
	resends    bool   // one segment is due again
	resendAt   uint32 // this one
	Probes     bool   // a closed window

	roundTrip time.Duration
	timedSeq  uint32
	timedAt   time.Duration // or zero
	Deadline  time.Duration // or zero
	retries   int
}

// NewFeeder returns one whose first byte has the number seq.
func NewFeeder(seq uint32, mss, window int) Feeder {
	return Feeder{Una: seq, Next: seq, Highest: seq, MSS: mss, Window: window, cwnd: initialWindow * mss, threshold: maxQueued}
}

func (f *Feeder) flight() int { return int(f.Next - f.Una) }

// Acknowledge takes an acknowledgement, which is not of more than has been sent. Bare says that it came alone.
func (f *Feeder) Acknowledge(now time.Duration, ack uint32, window int, o *Options, bare bool) {
	if Before(ack, f.Una) {
		return
	}
	duplicate := ack == f.Una && f.flight() > 0 && bare && window == f.Window
	if f.Window == 0 {
		f.retries = min(f.retries, smallFrom-1) // it answers, so it is only slow
	}
	if f.Window == 0 && window > 0 {
		f.Next, f.Deadline = f.Una, 0
	}
	f.Window = window
	if ack != f.Una {
		f.advance(now, ack)
	} else if duplicate {
		f.duplicates++
	}
	hole := o.SACKs && (int(o.SACKedUpTo-ack) > 3*f.MSS || o.SACKedUpTo == f.Highest)
	if !f.recovering && f.flight() > 0 && (hole || f.duplicates == 3) {
		f.recover()
	}
}

func (f *Feeder) advance(now time.Duration, ack uint32) {
	n := int(ack - f.Una)
	if n > f.Queued {
		f.Done, n = true, f.Queued
	}
	f.Queued -= n
	f.Una = ack
	if Before(f.Next, ack) {
		f.Next = ack
	}
	f.duplicates, f.retries = 0, 0
	f.Deadline, f.resends = 0, false
	if f.timedAt != 0 && Before(f.timedSeq, ack) {
		f.measure(now - f.timedAt)
	}
	switch {
	case f.recovering && Before(ack, f.recoverAt):
		f.resend(f.Una)
	case f.recovering:
		f.recovering = false
	case f.cwnd < f.threshold:
		f.cwnd = min(f.cwnd+n, f.threshold)
	default:
		f.cwnd = min(f.cwnd+max(f.MSS*n/f.cwnd, 1), maxQueued)
	}
}

func (f *Feeder) measure(sample time.Duration) {
	if f.roundTrip == 0 {
		f.roundTrip = sample
	}
	f.roundTrip += (sample - f.roundTrip) / 8
	f.timedAt = 0
}

func (f *Feeder) resend(seq uint32) {
	f.resends, f.resendAt = true, seq
	f.timedAt = 0
}

func (f *Feeder) recover() {
	f.threshold = max(f.cwnd/2, leastWindow*f.MSS)
	f.cwnd = f.threshold
	f.recovering, f.recoverAt = true, f.Highest
	f.resend(f.Una)
}

// BareSeq returns the number for a segment without bytes. A host that has shrunk its window would ignore one beyond that.
func (f *Feeder) BareSeq() uint32 { return f.Una + uint32(min(f.flight(), f.Window)) }

// Narrow takes a router's word that the segment at seq was too long, and sends all again with at most so much payload.
func (f *Feeder) Narrow(seq uint32, payload int) {
	if payload < f.MSS && seq-f.Una < uint32(f.flight()) {
		f.MSS, f.Next = payload, f.Una
		f.resends, f.timedAt = false, 0
	}
}

// Expire is for when the deadline has passed. It reports false when it is time to give up.
func (f *Feeder) Expire(sack bool) bool {
	f.Deadline = 0
	f.retries++
	switch {
	case f.Window == 0 && f.Queued > 0:
		f.Probes = true
	case f.retries == 1 && f.recovering:
		f.resend(f.Una)
	case f.retries == 1 && sack: // the last segment draws a SACK of all that is missing
		f.resend(f.Next - uint32(min(f.flight(), f.MSS)))
	case f.retries == 1:
		f.recover()
	default:
		f.threshold = max(f.flight()/2, leastWindow*f.MSS)
		if f.retries >= smallFrom {
			f.MSS = min(f.MSS, smallMSS)
		}
		f.cwnd, f.Next = f.MSS, f.Una
		f.recovering, f.timedAt = false, 0
	}
	return f.retries <= maxRetries
}

// Pick returns the next segment to send, as a number and a length, if there is one.
func (f *Feeder) Pick(now time.Duration) (seq uint32, n int, fin, ok bool) {
	if f.resends {
		f.resends = false
		offset := int(f.resendAt - f.Una)
		n = max(min(f.MSS, f.Queued-offset, f.flight()-offset), 0)
		return f.resendAt, n, f.flight() > f.Queued && offset+n == f.Queued, true
	}
	flight := f.flight()
	unsent := f.Queued - flight
	n = max(min(f.MSS, unsent, min(f.Window, f.cwnd)-flight), 0)
	fin = f.Closing && !f.Done && n == unsent
	sliver := n < min(f.MSS, unsent) && flight > 0
	if n == 0 && !fin || sliver {
		return 0, 0, false, false
	}
	seq = f.Next
	f.Next += uint32(n)
	if fin {
		f.Next++
	}
	if seq == f.Highest && f.timedAt == 0 {
		f.timedSeq, f.timedAt = seq, now
	}
	if Before(f.Highest, f.Next) {
		f.Highest = f.Next
	}
	return seq, n, fin, true
}

// Arm sets the deadline, if anything awaits an answer.
func (f *Feeder) Arm(now time.Duration) {
	switch {
	case f.Deadline != 0 || f.flight() == 0 && f.Queued == 0:
	case f.retries == 0 && f.Window > 0:
		f.Deadline = now + max(2*f.roundTrip, leastProbe)
	default:
		f.Deadline = now + min(max(3*f.roundTrip, leastTimeout)<<max(f.retries-1, 0), mostTimeout)
	}
}
