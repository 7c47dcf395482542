package tunnel

import (
	"encoding/binary"
	"time"

	"refrain/internal/protocol"
)

// An acknowledgement is the highest number received, the microseconds since it
// came, from protocol 2 on the clock then, and runs of states from that number down: each a length times four plus a
// state. Successive ones overlap, so losing some costs nothing.
const (
	ackEvery = 32 // datagrams in which records end, or four times as many with a middle part
	// Those for fewer bytes than this are lazy, unless they can ride with records.
	trickle  = 2048
	maxRuns  = 32
	noneHeld = 1<<64 - 1
	// rideAfter is how soon one joins records that leave anyway. The sooner a queue shows, the shorter it stays.
	rideAfter = 5 * time.Millisecond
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
	last      time.Duration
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

func (l *Lane) ackRides() bool {
	a := &l.acks
	return l.isQuiet() && l.out.length > 0 && (a.bytes >= trickle && l.now-a.last >= rideAfter || a.datagrams > 0 && l.now-a.last >= keepalive)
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
func (l *Lane) appendAck(body []byte, datagrams uint64, runs int) []byte {
	w := &l.in.window
	body = binary.AppendUvarint(body, w.Highest)
	body = binary.AppendUvarint(body, uint64((l.now-l.in.highestAt)/time.Microsecond))
	if l.Options.Version > 1 {
		body = binary.AppendUvarint(body, clockOf(l.in.highestAt))
	}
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
		var buffer [3*binary.MaxVarintLen64 + 2*maxRuns + 2]byte
		l.putMessage(ack, l.appendAck(buffer[:0], window, maxRuns))
	}
	a := &l.acks
	if a.noteSize > 0 {
		l.putMessage(note, a.note[:a.noteSize])
	}
	if a.bytes > 0 {
		a.lastLazy = l.now
	}
	*a = pendingAck{by: l.now + keepalive, last: l.now, lastLazy: a.lastLazy}
	if l.isQuiet() {
		a.by = never
	}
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
	var clock uint64
	if l.Options.Version > 1 {
		clock = next()
	}
	if !ok || highest >= l.out.number {
		return false
	}
	newest, idle := l.ledger.entry(highest), time.Duration(min(delay, 1<<32))*time.Microsecond
	if highest > l.ledger.acked {
		if l.remembers(highest) && !newest.resent {
			l.time(newest, idle, clock)
		}
		l.gather(highest)
		l.ledger.acked = highest
		l.live.answered, l.live.askedAt = l.now, l.now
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
