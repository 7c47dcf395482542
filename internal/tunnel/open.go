package tunnel

import (
	"encoding/binary"
	"slices"
	"time"
)

// An Outcome says what Open made of a datagram.
type Outcome uint8

// The outcomes. Only the first three are from the peer, and only they change anything.
const (
	Newest    Outcome = iota
	Reordered         // genuine, but a newer one came first
	Malformed         // genuine, but part of it made no sense
	UnknownSession
	Replayed // or too late to tell
	Forged
)

// receiver is what a lane knows of the datagrams that have come.
type receiver struct {
	highest          uint64
	highestAt, heard time.Duration
	heardOld         time.Duration
	seen, failed     bitmap

	ackBy               time.Duration
	ackAtOnce           bool
	unacknowledged      int // in sixteenths of a datagram with records
	unacknowledgedBytes int
	lastLazy            time.Duration // the last acknowledgement of any records
	noteSize            int
	note                [maxNote]byte

	parts  *parts
	opened [MaxDatagram]byte
}

// A bitmap has a bit for each number in the wide window.
type bitmap [wide / 64]uint64

func (b *bitmap) has(n uint64) bool { return b[n%wide/64]>>(n%64)&1 != 0 }
func (b *bitmap) set(n uint64)      { b[n%wide/64] |= 1 << (n % 64) }
func (b *bitmap) unset(n uint64)    { b[n%wide/64] &^= 1 << (n % 64) }

// Open checks a datagram for which LaneOf gave this lane, and acts on its messages.
func (l *Lane) Open(datagram []byte) Outcome {
	header := be.Uint64(datagram)
	session := l.Keys.find(uint32(header>>32) & sessionMask)
	if session == nil {
		return UnknownSession
	}
	ahead := int64(int32(uint32(header) - uint32(l.highest)))
	how, limit := once, int64(window)
	opened := &l.opened
	if header>>56&keptFlag != 0 {
		if l.repair == nil {
			return UnknownSession
		}
		ahead = int64(int32(ahead<<1) >> 1)
		how = kept
		if header&resentFlag != 0 {
			how = resent
		}
		limit, opened = wide, l.spare
	}
	number := l.highest + uint64(ahead)
	if ahead <= -limit || ahead <= 0 && l.seen.has(number) {
		return Replayed
	}
	l.setNonce(number, how)
	messages, err := session.open.Open(opened[:0], l.nonce[:], datagram[headerSize:], nil)
	if err != nil || int64(number-l.first) <= 0 {
		return Forged
	}

	if session.rank > l.Keys.Current.rank {
		l.changeTo(session)
	} else if session != l.Keys.Current && ahead > 0 {
		l.heardOld = l.now
	}
	outcome := Reordered
	if ahead > 0 {
		l.advance(number, how)
		outcome = Newest
	}
	if how != once {
		l.remember(number, len(messages))
		l.earn(len(messages)) // for the parity of the hosts' acknowledgements
	}
	l.heard = l.now
	// The sender should learn of a gap, and of its closing, without delay.
	l.unacknowledged++
	if ahead != 1 || l.unacknowledged >= ackEvery*16 {
		l.ackAtOnce = true
	}
	if !l.accept(messages, number, how) {
		return Malformed
	}
	return outcome
}

// advance moves the window on to a new highest number.
func (l *Lane) advance(number uint64, how carriage) {
	if l.repair != nil {
		l.expect(number, how)
	}
	for n := number + 1 - min(number-l.highest, wide); n <= number; n++ {
		l.seen.unset(n)
		l.failed.unset(n)
		l.parts.discard(n)
	}
	l.highest = number
	l.highestAt = l.now
}

// accept acts on a datagram's messages, and reports whether they all made sense.
func (l *Lane) accept(messages []byte, number uint64, how carriage) (ok bool) {
	l.seen.set(number)
	ok = l.read(messages, number, how)
	if !ok {
		l.fail(number)
	}
	if l.repair != nil && (number < l.highest || how == resent) {
		l.releaseAt = l.now // it may be what others wait for
	}
	if how >= resent {
		l.reportUntil = l.now + lossMemory
		l.ackAtOnce = true
	}
	return ok
}

// changeTo follows a peer that has shown, by using a newer session, that it has changed over.
func (l *Lane) changeTo(newer *Session) {
	l.Keys.others[slices.Index(l.Keys.others[:], newer)], l.Keys.Current = l.Keys.Current, newer
}

func (l *Lane) fail(number uint64) {
	l.failed.set(number)
	l.ackAtOnce = true
}

func (l *Lane) read(messages []byte, number uint64, how carriage) (ok bool) {
	records := 0
	stale := how >= resent // so its news of the other direction is too old to use
	for first := true; len(messages) > 0; first = false {
		head, size := binary.Uvarint(messages)
		if size <= 0 {
			return false
		}
		messages = messages[size:]
		var body []byte
		switch head {
		case padding:
			messages = nil
		case ping:
			l.ackAtOnce = true
		case firstPart, middlePart:
			body, messages = messages, nil
		case ack, lastPart, note, extension:
			if body, messages, ok = cut(messages); !ok {
				return false
			}
		default:
			if head-wholeRecord > uint64(len(messages)) {
				return false
			}
			body = messages[:head-wholeRecord]
			messages = messages[head-wholeRecord:]
			head = wholeRecord
		}

		switch head {
		case ack:
			if !stale && !l.readAck(body, window, noneHeld) {
				return false
			}
		case extension:
			if !stale && !l.readExtension(body, number) {
				return false
			}
		case note:
			l.codec.Note(body)
		case firstPart, middlePart, lastPart, wholeRecord:
			records++
			if records > recordsPerDatagram || (head == middlePart || head == lastPart) && !first {
				return false
			}
			l.unacknowledgedBytes += len(body)
			if !l.take(head, body, place{number, uint8(records - 1)}, how) {
				l.fail(number)
			}
		}
	}
	if records > 0 {
		l.unacknowledged += 15
		l.ackBy = min(l.ackBy, l.now+ackDelay)
	}
	return true
}

func (l *Lane) readExtension(body []byte, number uint64) (ok bool) {
	switch {
	case len(body) > 1 && body[0] == telling:
		l.codec.Hear(body[1:])
	case l.repair == nil || len(body) == 0:
	case body[0] == report:
		return l.readReport(body[1:], number)
	case body[0] == parity:
		return l.readParity(body[1:], number)
	}
	return true
}

// take delivers a record, or keeps a part until the rest has come. It reports false if that went wrong.
func (l *Lane) take(kind uint64, record []byte, at place, how carriage) bool {
	first, number := at.number, at.number
	if how != once && (kind == wholeRecord || kind == lastPart) {
		s := l.slot(number)
		s.records++
		s.mark(at.index)
	}
	if kind != wholeRecord {
		var unrecoverable bool
		at.index = 0
		record, first, at.number, unrecoverable = l.parts.add(kind, record, number, l.highest)
		if record == nil {
			return !unrecoverable
		}
	}
	if how == once && (l.repair == nil || l.held == 0) {
		return l.codec.Deliver(record, at.order(), false) == Applied
	}
	return l.order(record, heldRecord{at: at, first: first, completedBy: number}, how)
}
