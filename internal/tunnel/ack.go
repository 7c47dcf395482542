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
	// A report covers all that the sender waits for, in up to so many bytes.
	maxReport = 1000
	noneHeld  = 1<<64 - 1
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

// ackAt returns when the next acknowledgement is due.
func (l *Lane) ackAt() time.Duration {
	if l.length > 0 || l.unacknowledgedBytes >= trickle || l.repair != nil && l.held > 0 {
		return l.ackBy
	}
	return max(l.ackBy, l.lastLazy+lazyDelay)
}

// promptAckAt returns when to answer a gap, its closing or a ping. Under steady loss that would be all the time.
func (l *Lane) promptAckAt() time.Duration {
	switch {
	case !l.ackAtOnce:
		return never
	case l.reports():
		return l.lastReport + l.roundTrip/16
	}
	return l.now
}

func (l *Lane) reports() bool { return l.repair != nil && (l.now < l.reportUntil || l.held > 0) }

// appendAck describes up to so many datagrams in so many runs, as far as the capacity of body allows.
func (l *Lane) appendAck(body []byte, datagrams uint64, runs int) []byte {
	body = binary.AppendUvarint(body, l.highest)
	body = binary.AppendUvarint(body, uint64((l.now-l.highestAt)/time.Microsecond))
	left := min(l.highest-l.first, datagrams)
	for number := l.highest; left > 0 && runs > 0 && cap(body)-len(body) >= 3; runs-- {
		s, n := l.run(number, left)
		body = binary.AppendUvarint(body, n<<2|uint64(s))
		number, left = number-n, left-n
	}
	return body
}

func (l *Lane) putReport() {
	var buffer [maxReport]byte
	var span uint64 // of the newest datagrams, in which records are held
	if l.held > 0 {
		span = l.highest + 1 - l.oldest
	}
	body := binary.AppendUvarint(append(buffer[:0], report), l.number-l.released)
	body = binary.AppendUvarint(body, l.rebuilt)
	body = binary.AppendUvarint(body, span)
	l.putMessage(extension, l.appendAck(body, min(l.highest+1-min(l.floor, l.highest), wide), wide))
	l.lastReport = l.now
}

func (l *Lane) readReport(body []byte, number uint64) (ok bool) {
	var fields [3]uint64
	for i := range fields {
		var size int
		if fields[i], size = binary.Uvarint(body); size <= 0 {
			return false
		}
		body = body[size:]
	}
	awaited := fields[0]
	rebuilt := fields[1]
	span := fields[2]
	// The report may have moved on to the datagram after the one that it counted from.
	l.floor = max(l.floor, number-min(awaited+1, number))
	if rebuilt > l.peerRebuilt {
		l.noteLoss(min(rebuilt-l.peerRebuilt, wide))
		l.uncounted += min(rebuilt-l.peerRebuilt, wide)
		l.peerRebuilt = rebuilt
	}
	highest, _ := binary.Uvarint(body)
	return l.readAck(body, wide, highest+1-min(span, highest))
}

func (l *Lane) putAck() {
	if l.reports() {
		l.putReport()
	} else {
		var buffer [2*binary.MaxVarintLen64 + 2*maxRuns + 2]byte
		l.putMessage(ack, l.appendAck(buffer[:0], window, maxRuns))
	}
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
		at := (number - n) % wide
		others := (r.seen[at/64] ^ seen | (r.failed[at/64] ^ bad)) << (63 - at%64)
		if others != 0 {
			n += uint64(bits.LeadingZeros64(others))
			break
		}
		n += at%64 + 1
	}
	return s, min(n, most)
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
	if !ok || highest >= l.number {
		return false
	}
	newest, idle := l.entry(highest), time.Duration(min(delay, 1<<32))*time.Microsecond
	if highest > l.acked {
		if l.number-highest <= logSize && !newest.resent {
			l.measure(max(l.now-newest.at-idle, time.Microsecond))
		}
		l.gather(highest)
		l.acked, l.answered = highest, l.now
	}
	for top, left := highest, datagrams; len(body) > 0 && top >= l.released; {
		run := next()
		s, n := state(run&3), run>>2
		if !ok || s == unknown || n > left || n > top {
			return false
		}
		for number := max(top-n+1, l.released); number <= top; number++ {
			e := l.entry(number)
			if s != missing && number >= heldFrom {
				l.learn(number, waiting)
			} else {
				l.learn(number, s)
			}
			if e.state == missing && e.kept && l.repairing {
				l.suspect(number, newest.at, idle)
			}
		}
		top, left = top-n, left-n
	}
	return true
}

// gather adds to Feedback the datagrams that an acknowledgement newly covers.
func (l *Lane) gather(highest uint64) {
	if l.repairing {
		l.loss.add(l.now, 0, highest-l.acked)
	}
	if !l.Options.Feedback {
		return
	}
	for number := max(l.acked+1, l.released); number <= highest; number++ {
		l.Feedback.Passed += l.wireSize(l.entry(number))
	}
}

func (l *Lane) wireSize(e *sent) int64 { return int64(int(e.size) + l.Options.Wrapping + framing) }
