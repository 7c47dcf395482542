package tunnel

import (
	"encoding/binary"
	"slices"
	"time"

	"refrain/internal/protocol"
	"refrain/internal/repair"
	"refrain/internal/replay"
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
	Spare    // the second of two that were sent alike
	Outcomes // counts them
)

// receiver is what a lane knows of the datagrams that have come.
type receiver struct {
	window           replay.Window
	highestAt, heard time.Duration
	heardOld         time.Duration

	twice  uint64 // the number of the last datagram that has a spare
	parts  parts
	opened [protocol.MaxDatagram]byte
}

// Open checks a datagram for which LaneOf gave this lane, and acts on its messages.
func (l *Lane) Open(datagram []byte) Outcome {
	header := be.Uint64(datagram)
	name := uint32(header>>32) & sessionMask
	session, path := l.Keys.find(name), byte(0)
	if l.Options.Version > 1 {
		session, path = l.Keys.find(name%(1<<pathShift)), byte(name>>pathShift)
	}
	if session == nil {
		return UnknownSession
	}
	ahead := int64(int32(uint32(header) - uint32(l.in.window.Highest)))
	how, limit := once, int64(window)
	opened := &l.in.opened
	if header>>56&keptFlag != 0 {
		if l.repair == nil {
			return UnknownSession
		}
		ahead = int64(int32(ahead<<1) >> 1)
		how = kept
		if header&resentFlag != 0 {
			how = resent
		}
		limit, opened = wide, l.repair.decoder.Buffer()
	}
	number := l.in.window.Highest + uint64(ahead)
	if ahead <= -limit || ahead <= 0 && l.in.window.Has(number) {
		if number == l.in.twice {
			l.in.twice = 0
			return Spare
		}
		return Replayed
	}
	l.setNonce(number, how, path)
	messages, err := session.open.Open(opened[:0], l.nonce[:], datagram[headerSize:], nil)
	if err != nil || int64(number-l.in.window.First) <= 0 {
		return Forged
	}

	if session.rank > l.Keys.Current.rank {
		l.changeTo(session)
	} else if session != l.Keys.Current && ahead > 0 {
		l.in.heardOld = l.now
	}
	outcome := Reordered
	if ahead > 0 {
		l.advance(number, how)
		outcome = Newest
	}
	if how != once {
		l.repair.decoder.Remember(l.now, number, len(messages))
		l.repair.sender.Earn(len(messages)) // for the parity of the hosts' acknowledgements
	}
	l.in.heard = l.now
	// The sender should learn of a gap, and of its closing, without delay.
	l.acks.datagrams++
	if ahead != 1 || l.acks.datagrams >= ackEvery*16 {
		l.acks.atOnce = true
	}
	if !l.accept(messages, number, how) {
		return Malformed
	}
	return outcome
}

// advance moves the window on to a new highest number.
func (l *Lane) advance(number uint64, how carriage) {
	if l.repair != nil {
		l.repair.reorder.MakeRoom(l.now, number)
	}
	if how == once && number > l.in.window.Highest+1 && l.Repairing() && l.ledger.measured {
		l.sender.Loss.Hint(l.now)
	}
	if how != once && number > l.in.window.Highest+1 {
		l.repair.reports.prolong(l.now)
	}
	if how != once || l.reporting() {
		l.repair.reorder.Expect(l.now, number)
	}
	l.in.window.Advance(number)
	l.in.highestAt = l.now
}

// accept acts on a datagram's messages, and reports whether they all made sense.
func (l *Lane) accept(messages []byte, number uint64, how carriage) (ok bool) {
	l.in.window.Add(number)
	ok = l.read(messages, number, how)
	if !ok {
		l.fail(number)
	}
	if l.repair != nil && (number < l.in.window.Highest || how == resent) {
		l.repair.reorder.Wake(l.now) // it may be what others wait for
	}
	if how >= resent {
		l.repair.reports.prolong(l.now)
		l.acks.atOnce = true
	}
	return ok
}

// changeTo follows a peer that has shown, by using a newer session, that it has changed over.
func (l *Lane) changeTo(newer *Session) {
	l.Keys.others[slices.Index(l.Keys.others[:], newer)], l.Keys.Current = l.Keys.Current, newer
}

func (l *Lane) fail(number uint64) {
	l.in.window.Fail(number)
	l.acks.atOnce = true
}

func (l *Lane) read(messages []byte, number uint64, how carriage) (ok bool) {
	records, ends := 0, false
	back := uint64(1) // to the part before this datagram's
	joins := false
	stale := how >= resent // so its news of the other direction is too old to use
	for len(messages) > 0 {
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
			l.takePing()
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
			if len(body) > 1 && body[0] == gap {
				if back, size = binary.Uvarint(body[1:]); size <= 0 || back == 0 || back > wide {
					return false
				}
			} else if !stale && !l.readExtension(body, number) {
				return false
			}
		case note:
			l.codec.Note(body)
		case firstPart, middlePart, lastPart, wholeRecord:
			records++
			if records > framesPerDatagram || head == lastPart && records > 1 || head == middlePart && joins {
				return false
			}
			joins = joins || head == lastPart
			ends = ends || head >= lastPart
			l.acks.bytes += len(body)
			if !l.take(head, body, back, repair.Place{Number: number, Index: uint8(records - 1)}, how) {
				l.fail(number)
			}
		}
	}
	if records > 0 {
		l.acks.datagrams += 3
		l.acks.by = min(l.acks.by, l.now+protocol.AckDelay)
	}
	if ends {
		l.acks.datagrams += 12
	}
	return true
}

func (l *Lane) readExtension(body []byte, number uint64) (ok bool) {
	switch {
	case len(body) > 1 && body[0] == telling:
		l.codec.Hear(body[1:])
	case len(body) == 1 && body[0] == twice:
		l.in.twice = number
	case len(body) == 1 && body[0] == leaving:
		l.ask() // in vain, so pings will follow
	case l.repair == nil || len(body) == 0:
	case body[0] == report:
		return l.readReport(body[1:], number)
	case body[0] == parity:
		return l.repair.decoder.Read(body[1:], number, func(messages []byte, n uint64) { l.accept(messages, n, rebuilt) })
	}
	return true
}

// take delivers a record, or keeps a part until the rest has come. It reports false if that went wrong.
func (l *Lane) take(kind uint64, record []byte, back uint64, at repair.Place, how carriage) bool {
	arrival := repair.Arrival{At: at, First: at.Number, CompletedBy: at.Number, Kept: how != once, Rebuilt: how == rebuilt}
	if arrival.Kept && (kind == wholeRecord || kind == lastPart) {
		l.repair.reorder.Announce(l.now, at)
	}
	if kind != wholeRecord {
		var unrecoverable bool
		arrival.At.Index = 0
		record, arrival.First, arrival.At.Number, unrecoverable = l.in.parts.add(l.now, kind, record, back, at.Number, l.in.window.Highest)
		if record == nil {
			return !unrecoverable
		}
	}
	if !arrival.Kept && !l.holds() {
		return l.codec.Deliver(record, arrival.At.Order(), false) == repair.Applied
	}
	return l.repair.reorder.Take(l.now, l.repairTimeout(), record, arrival)
}
