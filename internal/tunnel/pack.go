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
	touched  int    // frames that have a part in it
	records  uint64 // put so far, not counting one that is unfinished or those that have passed it
	frames   uint64 // of all records that have ended
	lastSeal time.Duration
	lastPing time.Duration
	flushBy  time.Duration
	before   time.Duration  // the last seal of an earlier batch
	headroom int            // that is left for the header of parity
	urgency  repair.Urgency // the highest of its records
	plain    *[protocol.MaxDatagram]byte
	own      [protocol.MaxDatagram]byte // a lane that is repairing borrows its buffers instead
}

// A Record is its Head followed by its Tail. Its Flows are needed only while the lane is Repairing.
type Record struct {
	Head, Tail []byte
	// Passing is for a short one that overtakes others, and gets no number or verdict. No other may be put while one is Unfinished.
	Passing bool
	repair.Record
}

// unfinished is what is left of a record that takes several datagrams.
type unfinished struct {
	record  *Record // or nil
	pieces  [3][]byte
	size    int
	urgency repair.Urgency
	last    uint64 // the datagram with its latest part
	marks   [repair.MaxMarkBytes]byte
}

const (
	worthSplitting = 16
	partHeader     = 3 // at most
	gapMessage     = 6
)

func (l *Lane) room() int { return l.Size() - protocol.Overhead - l.out.headroom - l.out.length }

// LargestWhole returns the longest record that fits one datagram.
func (l *Lane) LargestWhole() int {
	if l.Repairing() {
		return l.Size() - protocol.Overhead - 2 - repair.ParityHeader
	}
	return l.Size() - protocol.Overhead - 2
}

// Put packs a record, or sends its first part. It returns the number of the first datagram that carries it, and of the
// last. If that is zero, the record must stay as it is until Resume has finished it.
func (l *Lane) Put(r *Record) (first, last uint64) {
	size := len(r.Head) + len(r.Tail)
	var marks []byte
	var urgency repair.Urgency
	if l.Repairing() {
		l.makeRoom(r, size+protocol.MaxMark)
		r.Streamed, r.Unmarked = protocol.IsStreamed(r.Head), protocol.Unmarked(r.Head)
		marks, urgency = l.sender.Mark(l.now, &r.Record, l.out.number, l.ledger.judged)
		size += len(marks)
	} else {
		l.makeRoom(r, size)
	}
	first = l.out.number
	l.out.touched += r.Frames
	l.out.urgency = max(l.out.urgency, urgency)
	if size+2 > l.room() {
		u := &l.unfinished
		u.record, u.pieces = r, [...][]byte{append(u.marks[:0], marks...), r.Head, r.Tail}
		u.size, u.urgency = size, urgency
		return first, l.sendPart(firstPart)
	}
	l.startRecord(wholeRecord + size)
	if len(marks) > 0 {
		l.append(marks)
	}
	l.append(r.Head)
	if len(r.Tail) > 0 {
		l.append(r.Tail)
	}
	if !r.Passing {
		l.out.records++
	}
	l.endRecord(r)
	return first, first
}

// PutShort is a short cut through Put for the record of one short frame, on a lane that is not Repairing.
// It reports false, and does nothing, unless that joins others in the open datagram and leaves room for more.
func (l *Lane) PutShort(record []byte) bool {
	const oneByte = 0x80
	o, kind := &l.out, wholeRecord+len(record)
	if kind >= oneByte || o.open.records == 0 || o.touched+1 >= framesPerDatagram || len(record)+2 > l.room() {
		return false
	}
	o.plain[o.length] = byte(kind)
	o.length += 1 + copy(o.plain[o.length+1:], record)
	o.open.records++
	o.open.frames++
	o.touched++
	o.records++
	o.frames++
	return true
}

// makeRoom seals the open datagram, unless a record of this size is to start in it.
func (l *Lane) makeRoom(r *Record, size int) {
	crowded := l.out.touched+r.Frames > framesPerDatagram
	if size+2 <= l.room() && !crowded || l.out.length == 0 {
		return
	}
	if crowded || r.Passing || l.room() < worthSplitting || l.Options.KeepWhole && size <= l.LargestWhole() {
		l.seal()
	} else if l.hasFrailTail() && l.ledger.hasNoQueue() { // then there is room to give each frame datagrams of its own
		l.sealTail()
	}
}

// Unfinished reports whether a record waits for Resume.
func (l *Lane) Unfinished() bool { return l.unfinished.record != nil }

// Resume sends the next part of the unfinished record. Once all of it is packed, it returns the last datagram that carries it.
func (l *Lane) Resume() (last uint64) {
	u := &l.unfinished
	if l.out.length > 0 {
		fits := u.size+partHeader+gapMessage <= l.room()
		if fits || l.room() < worthSplitting || l.out.touched+u.record.Frames > framesPerDatagram {
			l.seal() // a last part comes before other records
		}
	}
	if distance := l.out.number - u.last; distance > 1 {
		var body [1 + binary.MaxVarintLen64]byte
		l.putMessage(extension, binary.AppendUvarint(append(body[:0], gap), min(distance, wide)))
	}
	if u.size+partHeader <= l.room() && l.out.open.records == 0 {
		return l.putLastPart()
	}
	l.out.touched += u.record.Frames
	l.out.urgency = max(l.out.urgency, u.urgency)
	return l.sendPart(middlePart)
}

// sendPart fills the open datagram with a part, and packs the last one if that comes next.
func (l *Lane) sendPart(kind int) (last uint64) {
	u := &l.unfinished
	l.startRecord(kind)
	l.appendPart(min(u.size, l.room()))
	l.out.open.continues = true
	u.last = l.out.number
	l.seal()
	if u.size+partHeader > l.room() {
		return 0
	}
	return l.putLastPart()
}

func (l *Lane) putLastPart() (last uint64) {
	u := &l.unfinished
	r := u.record
	l.out.plain[l.out.length] = lastPart
	l.out.length++
	l.startRecord(u.size)
	if l.out.flushBy > l.now { // more will probably follow soon
		l.out.flushBy = l.now + l.Options.FlushDelay
	}
	l.appendPart(u.size)
	l.out.touched += r.Frames
	l.out.urgency = max(l.out.urgency, u.urgency)
	l.out.open.joined = uint8(r.Frames)
	l.out.records++
	u.record, last = nil, l.out.number
	l.endRecord(r)
	return last
}

func (l *Lane) appendPart(n int) {
	u := &l.unfinished
	u.size -= n
	for i, piece := range u.pieces {
		if taken := min(n, len(piece)); taken > 0 {
			l.append(piece[:taken])
			u.pieces[i], n = piece[taken:], n-taken
		}
	}
}

func (l *Lane) append(bytes []byte) { l.out.length += copy(l.out.plain[l.out.length:], bytes) }

func (l *Lane) startRecord(kind int) {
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
}

func (l *Lane) endRecord(r *Record) {
	l.out.frames += uint64(r.Frames)
	l.out.open.frames += uint8(r.Frames)
	most := framesPerDatagram
	if l.Repairing() {
		l.sender.Placed(&r.Record, repair.Place{Number: l.out.number, Index: l.out.open.records - 1})
		most = protocol.MarkedRecords
	}
	if l.out.touched >= most {
		l.seal()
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
	l.out.lastPing, l.live.prompted = l.now, false
	l.ask()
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
	// It calls for no acknowledgement, and puts the keepalive off. So one that is repeated would hide a peer that has gone.
	if l.isQuiet() && l.now-l.in.heard > keepalive+l.ledger.roundTrip && !l.awaits() {
		l.Prompt()
	}
}

// setNonce makes the nonce depend on all of a header but the session.
func (l *Lane) setNonce(number uint64, how carriage, path byte) {
	l.nonce[1] = path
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
	l.setNonce(number, how, 0)
	l.wire.Send(len(session.seal.Seal(out[:headerSize], l.nonce[:], messages, nil)))
	l.Counters.Sent++
}

// hasFrailTail reports whether the open datagram has little but the last bytes of a frame, on a lossy path.
// Its loss would be one more for the hosts than a plain link gives them.
func (l *Lane) hasFrailTail() bool {
	const short, lossy = 400, 500 // bytes, and datagrams between losses
	return l.out.open.joined > 0 && l.out.length < short && !l.Repairing() && l.LossFree() < lossy && l.Options.Version > 1
}

// sealTail sends a datagram that is not full, and sends it twice if it has such a tail.
func (l *Lane) sealTail() {
	if l.hasFrailTail() {
		l.putMessage(extension, []byte{twice})
		l.transmit(l.out.number, once, l.out.plain[:l.out.length])
	}
	l.seal()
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
	l.out.touched, l.out.urgency = 0, 0
}
