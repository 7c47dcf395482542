package tunnel

import (
	"encoding/binary"
	"time"

	"refrain/internal/protocol"
	"refrain/internal/repair"
)

// packer holds the datagram that is being filled.
type packer struct {
	number   uint64 // that it will have
	open     sent
	length   int
	records  uint64 // put so far, not counting one that is half packed
	lastSeal time.Duration
	lastPing time.Duration
	flushBy  time.Duration
	before   time.Duration  // the last seal of an earlier batch
	headroom int            // that is left for the header of parity
	urgency  repair.Urgency // the highest of its records
	plain    *[protocol.MaxDatagram]byte
	own      [protocol.MaxDatagram]byte // a lane that is repairing borrows its buffers instead
}

func (l *Lane) room() int { return l.Size() - protocol.Overhead - l.out.headroom - l.out.length }

// LargestWhole returns the longest record that fits one datagram.
func (l *Lane) LargestWhole() int {
	if l.Repairing() {
		return l.Size() - protocol.Overhead - 2 - repair.ParityHeader
	}
	return l.Size() - protocol.Overhead - 2
}

// Put packs the record that is head followed by tail, and sends the datagrams that
// it fills. It returns the numbers of the first and last that carry it.
func (l *Lane) Put(head, tail []byte) (first, last uint64) {
	l.makeRoom(len(head) + len(tail))
	first = l.out.number
	l.pack(head, tail, 0)
	last = l.out.number
	if l.out.open.records == recordsPerDatagram {
		l.seal()
	}
	return first, last
}

// makeRoom seals the open datagram, unless a record of this size is to start in it.
func (l *Lane) makeRoom(size int) {
	const worthSplitting = 16
	if size+2 > l.room() && l.out.length > 0 && (l.room() < worthSplitting || l.Options.KeepWhole && size <= l.LargestWhole()) {
		l.seal()
	}
}

func (l *Lane) pack(head, tail []byte, u repair.Urgency) {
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
			l.out.open.continues = true
			l.out.urgency = max(l.out.urgency, u)
			l.seal()
		}
		l.out.plain[0], l.out.length = lastPart, 1
		l.putRecord(size, head, tail)
	}
	l.out.urgency = max(l.out.urgency, u)
	l.out.records++
}

func (l *Lane) putRecord(kind int, head, tail []byte) {
	if l.out.open.records == 0 {
		// The delay runs from the previous datagram, so a lone frame leaves at once.
		l.out.flushBy = l.out.lastSeal
		if l.out.lastSeal == l.now {
			l.out.flushBy = l.out.before
		}
		l.out.flushBy += l.Options.FlushDelay
	}
	l.out.open.records++
	l.out.length += binary.PutUvarint(l.out.plain[l.out.length:], uint64(kind))
	l.out.length += copy(l.out.plain[l.out.length:], head)
	if len(tail) > 0 {
		l.out.length += copy(l.out.plain[l.out.length:], tail)
	}
}

// putMessage packs a short message with its length.
func (l *Lane) putMessage(kind byte, body []byte) {
	if len(body)+3 > l.room() {
		l.seal()
	}
	l.out.plain[l.out.length] = kind
	l.out.length += 1 + binary.PutUvarint(l.out.plain[l.out.length+1:], uint64(len(body)))
	l.out.length += copy(l.out.plain[l.out.length:], body)
}

func (l *Lane) putPing() {
	if l.room() < 1 {
		l.seal()
	}
	l.out.plain[l.out.length] = ping
	l.out.length++
	l.out.lastPing = l.now
}

// Note sends a few bytes to the peer's Codec with the next Tick. They may be lost,
// and are if a note is waiting already.
func (l *Lane) Note(bytes []byte) {
	if l.acks.noteSize == 0 {
		l.acks.noteSize, l.acks.atOnce = copy(l.acks.note[:], bytes), true
	}
}

// Tell packs a message for the peer's Codec, and may send one datagram. The message may be lost.
func (l *Lane) Tell(message []byte) {
	body := [1 + MaxTold]byte{telling}
	l.putMessage(extension, body[:1+copy(body[1:], message)])
	l.out.flushBy = l.now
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
	if l.Repairing() && l.out.open.records > 0 {
		l.out.open.kept = true
		l.transmit(l.out.number, kept, l.out.plain[:l.out.length])
		l.sender.Keep(l.path(), l.out.number, l.out.length, l.out.urgency)
		l.out.plain = l.sender.Buffer()
	} else {
		l.transmit(l.out.number, once, l.out.plain[:l.out.length])
	}
	l.out.open.probe = l.out.open.probe || l.out.open.records == 0 && !l.Up() // calling in vain is no loss
	l.enter(&l.out.open)
	if l.out.lastSeal != l.now {
		l.out.before, l.out.lastSeal = l.out.lastSeal, l.now
	}
	l.out.number++
	l.out.open, l.out.length = sent{}, 0
	l.out.urgency = 0
}
