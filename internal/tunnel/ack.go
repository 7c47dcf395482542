package tunnel

import (
	"encoding/binary"
	"math/bits"
	"time"
)

// An acknowledgement is the highest number received, the microseconds since it
// came, and runs of states from that number down: each a length times four plus a
// state. Successive ones overlap, so losing some costs nothing.
const (
	ackEvery = 32 // datagrams with records
	ackDelay = 20 * time.Millisecond
	// In a trickle, prompt acknowledgements would cost as much as the data. Those for
	// fewer bytes than this keep lazyDelay apart, unless they can ride with records.
	trickle   = 2048
	lazyDelay = 250 * time.Millisecond
	maxRuns   = 32
)

// A state is what became of a datagram.
type state uint8

const (
	missing state = iota
	applied
	failed // it came, but one of its records did not have its full effect
	unknown
)

// ackAt returns when the next acknowledgement is due.
func (l *Lane) ackAt() time.Duration {
	if l.length > 0 || l.unacknowledgedBytes >= trickle {
		return l.ackBy
	}
	return max(l.ackBy, l.lastLazy+lazyDelay)
}

func (l *Lane) putAck() {
	var buffer [2*binary.MaxVarintLen64 + 2*maxRuns]byte
	body := binary.AppendUvarint(buffer[:0], l.highest)
	body = binary.AppendUvarint(body, uint64((l.now-l.highestAt)/time.Microsecond))
	left := min(l.highest-l.first, window)
	for number, runs := l.highest, 0; left > 0 && runs < maxRuns; runs++ {
		s, n := l.run(number, left)
		body = binary.AppendUvarint(body, n<<2|uint64(s))
		number, left = number-n, left-n
	}
	l.putMessage(ack, body)
	if l.noteSize > 0 {
		l.putMessage(note, l.note[:l.noteSize])
	}
	if l.unacknowledgedBytes > 0 {
		l.lastLazy = l.now
	}
	l.ackBy = l.now + keepalive
	l.ackAtOnce = false
	l.unacknowledged = 0
	l.unacknowledgedBytes = 0
	l.noteSize = 0
}

// run returns the state of a datagram and how many share it, going down, up to most.
func (r *receiver) run(number, most uint64) (s state, n uint64) {
	var seen, bad uint64
	if r.seen.has(number) {
		s, seen = applied, ^uint64(0)
	}
	if r.failed.has(number) {
		s, bad = failed, ^uint64(0)
	}
	for n < most {
		at := (number - n) % window
		others := (r.seen[at/64] ^ seen | (r.failed[at/64] ^ bad)) << (63 - at%64)
		if others != 0 {
			n += uint64(bits.LeadingZeros64(others))
			break
		}
		n += at%64 + 1
	}
	return s, min(n, most)
}

func (l *Lane) readAck(body []byte) (ok bool) {
	next := func() uint64 {
		value, size := binary.Uvarint(body)
		ok, body = ok && size > 0, body[max(size, 0):]
		return value
	}
	ok = true
	highest, delay := next(), next()
	if !ok || highest >= l.number {
		return false
	}
	if highest > l.acked {
		if l.number-highest <= logSize {
			sample := max(l.now-l.entry(highest).at-time.Duration(min(delay, 1<<32))*time.Microsecond, time.Microsecond)
			l.measure(sample)
			l.gather(highest, sample)
		}
		l.acked, l.answered = highest, l.now
	}
	for top, left := highest, uint64(window); len(body) > 0 && top >= l.released; {
		run := next()
		s, n := state(run&3), run>>2
		if !ok || s == unknown || n > left || n > top {
			return false
		}
		for number := max(top-n+1, l.released); number <= top; number++ {
			l.learn(l.entry(number), s)
		}
		top, left = top-n, left-n
	}
	return true
}

// gather adds to Feedback the datagrams that an acknowledgement newly covers.
func (l *Lane) gather(highest uint64, roundTrip time.Duration) {
	if l.Options.Wrapping == 0 {
		return
	}
	for number := max(l.acked+1, l.released); number <= highest; number++ {
		l.Feedback.Passed += l.wireSize(l.entry(number))
	}
	l.Feedback.Add(Feedback{LeastTrip: roundTrip})
}

func (l *Lane) wireSize(e *sent) int64 { return int64(int(e.size) + l.Options.Wrapping + framing) }
