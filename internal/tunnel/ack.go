package tunnel

import (
	"encoding/binary"
	"time"

	"refrain/internal/protocol"
	"refrain/internal/rate"
)

// An acknowledgement is the highest number received, the microseconds since it
// came, and runs of states from that number down: each a length times four plus a
// state. Successive ones overlap, so losing some costs nothing.
const (
	ackEvery = 32 // datagrams in which records end, or four times as many with a middle part
	// Those for fewer bytes than this are lazy, unless they can ride with records.
	trickle  = 2048
	maxRuns  = 32
	noneHeld = 1<<64 - 1
)

// A state is what became of a datagram.
type state uint8

const (
	missing state = iota
	applied
	failed // it came, but one of its records did not have its full effect
	unknown
	waiting // it came, and some of its records may still be held; this is not on the wire
)

// A pendingAck is what has come since the last acknowledgement.
type pendingAck struct {
	by        time.Duration
	atOnce    bool
	datagrams int // in sixteenths of one with records
	bytes     int
	lastLazy  time.Duration // the last acknowledgement of any records
	noteSize  int
	note      [maxNote]byte
}

// ackAt returns when the next acknowledgement is due.
func (l *Lane) ackAt() time.Duration {
	if l.out.length > 0 || l.acks.bytes >= trickle || l.holds() {
		return l.acks.by
	}
	return max(l.acks.by, l.acks.lastLazy+protocol.LazyAckDelay)
}

// promptAckAt returns when to answer a gap, its closing or a ping. Under steady loss that would be all the time.
func (l *Lane) promptAckAt() time.Duration {
	switch {
	case !l.acks.atOnce:
		return never
	case l.reporting():
		return l.repair.reports.last + l.ledger.roundTrip/16
	}
	return l.now
}

// appendAck describes up to so many datagrams in so many runs, as far as the capacity of body allows.
func (r *receiver) appendAck(body []byte, now time.Duration, datagrams uint64, runs int) []byte {
	w := &r.window
	body = binary.AppendUvarint(body, w.Highest)
	body = binary.AppendUvarint(body, uint64((now-r.highestAt)/time.Microsecond))
	left := min(w.Highest-w.First, datagrams)
	for number := w.Highest; left > 0 && runs > 0 && cap(body)-len(body) >= 3; runs-- {
		came, hasFailed, n := w.Run(number, left)
		s := missing
		if hasFailed {
			s = failed
		} else if came {
			s = applied
		}
		body = binary.AppendUvarint(body, n<<2|uint64(s))
		number, left = number-n, left-n
	}
	return body
}

func (l *Lane) putAck() {
	if l.reporting() {
		l.putReport()
	} else {
		var buffer [2*binary.MaxVarintLen64 + 2*maxRuns + 2]byte
		l.putMessage(ack, l.in.appendAck(buffer[:0], l.now, window, maxRuns))
	}
	a := &l.acks
	if a.noteSize > 0 {
		l.putMessage(note, a.note[:a.noteSize])
	}
	if a.bytes > 0 {
		a.lastLazy = l.now
	}
	*a = pendingAck{by: l.now + keepalive, lastLazy: a.lastLazy}
}

// readAck takes news of up to so many datagrams. From heldFrom on, one that has come may not be done with.
func (l *Lane) readAck(body []byte, datagrams, heldFrom uint64) (ok bool) {
	next := func() uint64 {
		value, size := binary.Uvarint(body)
		ok, body = ok && size > 0, body[max(size, 0):]
		return value
	}
	ok = true
	highest, delay := next(), next()
	if !ok || highest >= l.out.number {
		return false
	}
	newest, idle := l.ledger.entry(highest), time.Duration(min(delay, 1<<32))*time.Microsecond
	if highest > l.ledger.acked {
		if l.out.number-highest <= logSize && !newest.resent {
			l.measure(max(l.now-newest.at-idle, time.Microsecond))
		}
		l.gather(highest)
		l.ledger.acked, l.ledger.answered = highest, l.now
		l.ledger.measureFlow(l.now)
	}
	for top, left := highest, datagrams; len(body) > 0 && top >= l.ledger.released; {
		run := next()
		s, n := state(run&3), run>>2
		if !ok || s == unknown || n > left || n > top {
			return false
		}
		for number := max(top-n+1, l.ledger.released); number <= top; number++ {
			e := l.ledger.entry(number)
			if s != missing && number >= heldFrom {
				l.learn(number, waiting)
			} else {
				l.learn(number, s)
			}
			if e.state == missing && e.kept && l.Repairing() {
				l.suspect(number, newest.at, idle)
			}
		}
		top, left = top-n, left-n
	}
	return true
}

// gather adds to Feedback the datagrams that an acknowledgement newly covers.
func (l *Lane) gather(highest uint64) {
	if l.Repairing() {
		l.sender.Loss.Add(l.now, 0, highest-l.ledger.acked)
	}
	if !l.Options.Feedback {
		return
	}
	for number := max(l.ledger.acked+1, l.ledger.released); number <= highest; number++ {
		l.Feedback.Passed += l.wireSize(l.ledger.entry(number))
	}
}

func (l *Lane) wireSize(e *sent) int64 { return int64(int(e.size) + l.Options.Wrapping + rate.Framing) }
