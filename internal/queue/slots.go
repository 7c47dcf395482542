package queue

import (
	"time"

	"refrain/internal/packet"
	"refrain/internal/video"
)

// slots is the frames' memory. Each slot is in the list of one flow, or in that of the free ones.
type slots struct {
	limit       int
	bytes       []byte
	table       []slot
	parts       []part // video.MaxPieces for each slot
	free        int32
	length      int
	accelerated int // of the frames
	busyFlows   int // that have any
}

type slot struct {
	queued      time.Duration
	frame       packet.Frame
	next        int32
	header      int32 // bytes before the parts
	parts       int32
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
func (s *slots) store(now time.Duration, frame *packet.Frame) int32 {
	i := s.free
	s.free = s.table[i].next
	slot, room := &s.table[i], s.bytes[int(i)*s.limit:][:s.limit]
	slot.queued, slot.frame = now, *frame
	slot.frame.Bytes = room[:copy(room, frame.Bytes)]
	slot.unlabel()
	s.length++
	if frame.Accelerated {
		s.accelerated++
	}
	return i
}

func (s *slot) unlabel() {
	s.header, s.parts = int32(len(s.frame.Bytes)), 0
	s.keepsHeader = false
}

func (s *slots) partsOf(i int32) []part {
	room := video.MaxPieces(s.limit)
	return s.parts[int(i)*room:][:s.table[i].parts:room]
}

func (s *slots) link(f *flow, i int32) {
	if f.length == 0 {
		f.head = i
		s.busyFlows++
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
	if f.length == 0 {
		s.busyFlows--
	}
	return i
}

// take frees a flow's first slot. The frame is valid until the next store.
func (s *slots) take(f *flow) (frame *packet.Frame, queued time.Duration) {
	i := s.unlink(f)
	s.table[i].next, s.free = s.free, i
	s.length--
	frame = &s.table[i].frame
	if frame.Accelerated {
		s.accelerated--
	}
	return frame, s.table[i].queued
}
