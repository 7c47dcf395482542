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

// A feeder is the sending half of an endpoint: NewReno (RFC 6582), with SACK as a sign of loss and a probe before any timeout.
type feeder struct {
	buffer  buffer
	queued  int // bytes from una on
	granted int // room beyond them that has been promised
	asked   int // room that has not
	closing bool
	done    bool // the FIN is acknowledged

	una, next, highest uint32
	mss, window        int
	cwnd, threshold    int

	recovering bool
	recoverAt  uint32
	duplicates int
	resends    bool   // one segment is due again
	resendAt   uint32 // this one
	probes     bool   // a closed window

	roundTrip time.Duration
	timedSeq  uint32
	timedAt   time.Duration // or zero
	deadline  time.Duration // or zero
	retries   int
}

func newFeeder(seq uint32, mss, window int) feeder {
	return feeder{una: seq, next: seq, highest: seq, mss: mss, window: window, cwnd: initialWindow * mss, threshold: maxQueued}
}

func (f *feeder) flight() int { return int(f.next - f.una) }

// grant reserves room for what has been asked, up to twice what can be in flight, and returns how much.
func (f *feeder) grant(p *pool) int {
	target := min(max(2*min(f.cwnd, f.window), chunkSize), maxQueued)
	used := f.queued + f.granted
	n := min(f.asked, target-used)
	if n <= 0 || n < min(f.asked, target/4) {
		return 0
	}
	f.buffer.grow(p, used+n)
	n = min(n, f.buffer.size()-used)
	f.asked -= n
	f.granted += n
	return n
}

func (f *feeder) write(p *pool, data []byte) {
	data = data[:min(len(data), f.granted)]
	f.buffer.write(p, f.queued, data)
	f.queued += len(data)
	f.granted -= len(data)
}

// acknowledge takes an acknowledgement, which is not of more than has been sent. Bare says that it came alone.
func (f *feeder) acknowledge(p *pool, now time.Duration, ack uint32, window int, o *Options, bare bool) {
	if Before(ack, f.una) {
		return
	}
	duplicate := ack == f.una && f.flight() > 0 && bare && window == f.window
	if f.window == 0 {
		f.retries = min(f.retries, smallFrom-1) // it answers, so it is only slow
	}
	if f.window == 0 && window > 0 {
		f.next, f.deadline = f.una, 0
	}
	f.window = window
	if ack != f.una {
		f.advance(p, now, ack)
	} else if duplicate {
		f.duplicates++
	}
	hole := o.SACKs && (int(o.SACKedUpTo-ack) > 3*f.mss || o.SACKedUpTo == f.highest)
	if !f.recovering && f.flight() > 0 && (hole || f.duplicates == 3) {
		f.recover()
	}
}

func (f *feeder) advance(p *pool, now time.Duration, ack uint32) {
	n := int(ack - f.una)
	if n > f.queued {
		f.done, n = true, f.queued
	}
	f.buffer.consume(p, n)
	f.queued -= n
	if f.queued+f.granted == 0 {
		f.buffer.release(p)
	}
	f.una = ack
	if Before(f.next, ack) {
		f.next = ack
	}
	f.duplicates, f.retries = 0, 0
	f.deadline, f.resends = 0, false
	if f.timedAt != 0 && Before(f.timedSeq, ack) {
		f.measure(now - f.timedAt)
	}
	switch {
	case f.recovering && Before(ack, f.recoverAt):
		f.resend(f.una)
	case f.recovering:
		f.recovering = false
	case f.cwnd < f.threshold:
		f.cwnd = min(f.cwnd+n, f.threshold)
	default:
		f.cwnd = min(f.cwnd+max(f.mss*n/f.cwnd, 1), maxQueued)
	}
}

func (f *feeder) measure(sample time.Duration) {
	if f.roundTrip == 0 {
		f.roundTrip = sample
	}
	f.roundTrip += (sample - f.roundTrip) / 8
	f.timedAt = 0
}

func (f *feeder) resend(seq uint32) {
	f.resends, f.resendAt = true, seq
	f.timedAt = 0
}

func (f *feeder) recover() {
	f.threshold = max(f.cwnd/2, leastWindow*f.mss)
	f.cwnd = f.threshold
	f.recovering, f.recoverAt = true, f.highest
	f.resend(f.una)
}

// expire is for when the deadline has passed. It reports false when it is time to give up.
func (f *feeder) expire(sack bool) bool {
	f.deadline = 0
	f.retries++
	switch {
	case f.window == 0 && f.queued > 0:
		f.probes = true
	case f.retries == 1 && f.recovering:
		f.resend(f.una)
	case f.retries == 1 && sack: // the last segment draws a SACK of all that is missing
		f.resend(f.next - uint32(min(f.flight(), f.mss)))
	case f.retries == 1:
		f.recover()
	default:
		f.threshold = max(f.flight()/2, leastWindow*f.mss)
		if f.retries >= smallFrom {
			f.mss = min(f.mss, smallMSS)
		}
		f.cwnd, f.next = f.mss, f.una
		f.recovering, f.timedAt = false, 0
	}
	return f.retries <= maxRetries
}

// pick returns the next segment to send, as a number and a length, if there is one.
func (f *feeder) pick(now time.Duration) (seq uint32, n int, fin, ok bool) {
	if f.resends {
		f.resends = false
		offset := int(f.resendAt - f.una)
		n = max(min(f.mss, f.queued-offset, f.flight()-offset), 0)
		return f.resendAt, n, f.flight() > f.queued && offset+n == f.queued, true
	}
	flight := f.flight()
	unsent := f.queued - flight
	n = max(min(f.mss, unsent, min(f.window, f.cwnd)-flight), 0)
	fin = f.closing && !f.done && n == unsent
	sliver := n < min(f.mss, unsent) && flight > 0
	if n == 0 && !fin || sliver {
		return 0, 0, false, false
	}
	seq = f.next
	f.next += uint32(n)
	if fin {
		f.next++
	}
	if seq == f.highest && f.timedAt == 0 {
		f.timedSeq, f.timedAt = seq, now
	}
	if Before(f.highest, f.next) {
		f.highest = f.next
	}
	return seq, n, fin, true
}

// arm sets the deadline, if anything awaits an answer.
func (f *feeder) arm(now time.Duration) {
	switch {
	case f.deadline != 0 || f.flight() == 0 && f.queued == 0:
	case f.retries == 0 && f.window > 0:
		f.deadline = now + max(2*f.roundTrip, leastProbe)
	default:
		f.deadline = now + min(max(3*f.roundTrip, leastTimeout)<<max(f.retries-1, 0), mostTimeout)
	}
}
