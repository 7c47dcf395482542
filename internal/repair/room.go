package repair

import (
	"refrain/internal/mem"
	"refrain/internal/protocol"
)

const (
	leastRecords, mostRecords = 32, 1 << 16
	leastBytes, mostBytes     = 16 << 10, wide * protocol.MaxDatagram
)

// A waitingRoom has the descriptions and the bytes of held records: two rings, in the order of arrival.
type waitingRoom struct {
	records    mem.Ring[heldRecord]
	head, tail uint64
	bytes      []byte
	end        int // of the newest record's bytes
}

// A ticket names a held record, wherever the ring's growth has moved it. Zero is none.
type ticket uint64

func (w *waitingRoom) record(t ticket) *heldRecord { return w.records.At(uint64(t) - 1) }
func (w *waitingRoom) earliest() *heldRecord       { return w.records.At(w.tail) }

// prepare grows the rings for one more record, and returns how many quarters of the fuller it would then take.
func (w *waitingRoom) prepare(account *mem.Account, size int) (quarters int) {
	if w.records == nil {
		w.records, w.bytes = make(mem.Ring[heldRecord], leastRecords), make([]byte, leastBytes)
	}
	count := int(w.head - w.tail)
	if 2*count >= len(w.records) {
		w.records.Grow(account, mostRecords, w.head)
	}
	_, used := w.allocate(size)
	if wanted := min(max(2*len(w.bytes), 2*size), mostBytes); 2*used > len(w.bytes) && wanted > len(w.bytes) && account.Take(wanted-len(w.bytes)) {
		w.moveTo(make([]byte, wanted))
		_, used = w.allocate(size)
	}
	return max(4*used/len(w.bytes), 4*count/len(w.records))
}

func (w *waitingRoom) moveTo(bytes []byte) {
	w.end = 0
	for n := w.tail; n != w.head; n++ {
		r := w.records.At(n)
		start := w.end
		w.end += copy(bytes[start:], w.bytes[r.start:][:r.size])
		r.start = int32(start)
	}
	w.bytes = bytes
}

// allocate returns where size more bytes go, and how much of the ring would then be in use.
func (w *waitingRoom) allocate(size int) (start, used int) {
	if w.head == w.tail {
		return 0, size
	}
	oldest := int(w.earliest().start)
	switch {
	case w.end < oldest:
		return w.end, len(w.bytes) - oldest + w.end + size + 1
	case w.end+size <= len(w.bytes):
		return w.end, w.end + size - oldest
	}
	return 0, len(w.bytes) - oldest + size + 1
}

// enter follows prepare, and reports false if there is no room.
func (w *waitingRoom) enter(r *heldRecord, bytes []byte) (_ ticket, ok bool) {
	start, used := w.allocate(len(bytes))
	if used > len(w.bytes) || w.head-w.tail == w.records.Size() {
		return 0, false
	}
	held := w.records.At(w.head)
	w.head++
	*held = *r
	held.start, held.size = int32(start), int32(copy(w.bytes[start:], bytes))
	w.end = start + len(bytes)
	return ticket(w.head), true
}

func (w *waitingRoom) leave(r *heldRecord) {
	r.gone = true
	for w.tail != w.head && w.earliest().gone {
		w.tail++
	}
}
