package queue

import (
	"time"

	"refrain/internal/video"
)

// slots is the frames' memory. Each slot is in the list of one flow, or in that of the free ones.
type slots struct {
	limit  int
	bytes  []byte
	table  []slot
	parts  []part // video.MaxPieces for each slot
	free   int32
	length int
	marked int   // of the frames
	taken  *slot // the last
}

type slot struct {
	queued      time.Duration
	size, next  int32
	order       uint64 // the frame's OrderHash
	udpFlow     uint64 // its hash
	header      int32  // bytes before the parts
	parts       int32
	tcp, marked bool
	keepsHeader bool // it is sent even if none of its parts is
}

func newSlots(memory []byte, limit int) slots {
	count := len(memory) / limit
	s := slots{limit: limit, bytes: memory, table: make([]slot, count), parts: make([]part, count*video.MaxPieces(limit))}
	for i := range s.table {
		s.table[i].next = int32(i + 1)
	}
	return s
}

// store copies a frame to a slot that is in no list yet.
func (s *slots) store(now time.Duration, frame []byte) int32 {
	i := s.free
	s.free = s.table[i].next
	size := int32(copy(s.bytes[int(i)*s.limit:][:s.limit], frame))
	s.table[i] = slot{queued: now, size: size, header: size}
	s.length++
	return i
}

func (s *slots) frame(i int32) []byte { return s.bytes[int(i)*s.limit:][:s.table[i].size] }

func (s *slots) partsOf(i int32) []part {
	room := video.MaxPieces(s.limit)
	return s.parts[int(i)*room:][:s.table[i].parts:room]
}

func (s *slots) link(f *flow, i int32) {
	if f.length == 0 {
		f.head = i
	} else {
		s.table[f.tail].next = i
	}
	f.tail = i
	f.length++
}

func (s *slots) unlink(f *flow) int32 {
	i := f.head
	f.head = s.table[i].next
	f.length--
	return i
}

// take frees a flow's first slot. The frame is valid until the next store.
func (s *slots) take(f *flow) (frame []byte, queued time.Duration) {
	i := s.unlink(f)
	s.table[i].next, s.free = s.free, i
	s.length--
	s.taken = &s.table[i]
	if s.taken.marked {
		s.marked--
	}
	return s.frame(i), s.table[i].queued
}
