package tunnel

import (
	"encoding/binary"
	"time"
)

// packer holds the datagram that is being filled.
type packer struct {
	number   uint64 // that it will have
	open     sent
	length   int
	records  uint64 // put so far, not counting one that is half packed
	lastSeal time.Duration
	flushBy  time.Duration
	before   time.Duration // the last seal of an earlier batch
	headroom int           // that is left for the header of parity
	urgency  urgency       // the highest of its records
	plain    *[MaxDatagram]byte
	ownPlain [MaxDatagram]byte // a lane that is repairing uses its keeper's buffers instead
}

func (l *Lane) room() int { return l.Size() - Overhead - l.headroom - l.length }

// LargestWhole returns the longest record that fits one datagram.
func (l *Lane) LargestWhole() int {
	if l.repairing {
		return l.Size() - Overhead - 2 - parityHeader
	}
	return l.Size() - Overhead - 2
}

// Put packs the record that is head followed by tail, and sends the datagrams that
// it fills. It returns the numbers of the first and last that carry it.
func (l *Lane) Put(head, tail []byte) (first, last uint64) {
	l.makeRoom(len(head) + len(tail))
	first = l.number
	l.pack(head, tail, patient)
	last = l.number
	if l.open.records == recordsPerDatagram {
		l.seal()
	}
	return first, last
}

// makeRoom seals the open datagram, unless a record of this size is to start in it.
func (l *Lane) makeRoom(size int) {
	const worthSplitting = 16
	if size+2 > l.room() && l.length > 0 && (l.room() < worthSplitting || l.Options.KeepWhole && size <= l.LargestWhole()) {
		l.seal()
	}
}

func (l *Lane) pack(head, tail []byte, u urgency) {
	size := len(head) + len(tail)
	if size+2 <= l.room() {
		l.putRecord(wholeRecord+size, head, tail)
	} else {
		for kind := firstPart; size+3 > l.room(); kind = middlePart {
			n := min(size, l.room()-1)
			ofHead := min(n, len(head))
			l.putRecord(kind, head[:ofHead], tail[:n-ofHead])
			head = head[ofHead:]
			tail = tail[n-ofHead:]
			size -= n
			l.open.continues = true
			l.urgency = max(l.urgency, u)
			l.seal()
		}
		l.plain[0], l.length = lastPart, 1
		l.putRecord(size, head, tail)
	}
	l.urgency = max(l.urgency, u)
	l.records++
}

func (l *Lane) putRecord(kind int, head, tail []byte) {
	if l.open.records == 0 {
		// The delay runs from the previous datagram, so a lone frame leaves at once.
		l.flushBy = l.lastSeal
		if l.lastSeal == l.now {
			l.flushBy = l.before
		}
		l.flushBy += l.Options.FlushDelay
	}
	l.open.records++
	l.length += binary.PutUvarint(l.plain[l.length:], uint64(kind))
	l.length += copy(l.plain[l.length:], head)
	if len(tail) > 0 {
		l.length += copy(l.plain[l.length:], tail)
	}
}

// putMessage packs a short message with its length.
func (l *Lane) putMessage(kind byte, body []byte) {
	if len(body)+3 > l.room() {
		l.seal()
	}
	l.plain[l.length] = kind
	l.length += 1 + binary.PutUvarint(l.plain[l.length+1:], uint64(len(body)))
	l.length += copy(l.plain[l.length:], body)
}

func (l *Lane) putPing() {
	if l.room() < 1 {
		l.seal()
	}
	l.plain[l.length] = ping
	l.length++
	l.lastPing = l.now
}

// Note sends a few bytes to the peer's Codec with the next Tick. They may be lost,
// and are if a note is waiting already.
func (l *Lane) Note(bytes []byte) {
	if l.noteSize == 0 {
		l.noteSize, l.ackAtOnce = copy(l.note[:], bytes), true
	}
}

// Tell packs a message for the peer's Codec, and may send one datagram. The message may be lost.
func (l *Lane) Tell(message []byte) {
	body := [1 + MaxTold]byte{telling}
	l.putMessage(extension, body[:1+copy(body[1:], message)])
	l.flushBy = l.now
}

// setNonce makes the nonce depend on all of a header but the session.
func (l *Lane) setNonce(number uint64, how carriage) {
	l.nonce[2], l.nonce[3] = byte(how), l.id
	be.PutUint64(l.nonce[4:], number)
}

func (l *Lane) transmit(number uint64, how carriage, messages []byte) {
	out := l.wire.Buffer()
	if out == nil {
		return
	}
	session := l.Keys.Current
	header := uint64(dataFlag|l.id)<<56 | uint64(session.remote)<<32 | uint64(uint32(number))
	switch how {
	case kept:
		header = header&^resentFlag | keptFlag<<56
	case resent:
		header |= resentFlag | keptFlag<<56
	}
	be.PutUint64(out, header)
	l.setNonce(number, how)
	l.wire.Send(len(session.seal.Seal(out[:headerSize], l.nonce[:], messages, nil)))
	l.Counters.Sent++
}

func (l *Lane) seal() {
	if l.repairing && l.open.records > 0 {
		l.open.kept = true
		l.transmit(l.number, kept, l.plain[:l.length])
		l.keep()
	} else {
		l.transmit(l.number, once, l.plain[:l.length])
	}
	l.open.probe = l.open.probe || l.open.records == 0 && !l.Up() // calling in vain is no loss
	l.enter(&l.open)
	if l.lastSeal != l.now {
		l.before, l.lastSeal = l.lastSeal, l.now
	}
	l.number++
	l.open, l.length = sent{}, 0
	l.urgency = patient
}
