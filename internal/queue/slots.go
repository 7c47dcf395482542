package queue

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/video"
)

// A Memory has the frames of one goroutine's queues. Each slot is in the list of one flow, or in that of the free ones.
type Memory struct {
	region  *mem.Region // or nil
	limit   int
	bytes   []byte
	table   []slot
	parts   []part // video.MaxPieces for each slot
	free    int32
	used    int
	holders []*Queue // that have any

	pieces []video.Piece
	batch  [maxBatch]packet.Frame
}

type slot struct {
	queued      time.Duration
	frame       packet.Frame
	next        int32
	header      int32 // bytes before the parts
	parts       int32
	keepsHeader bool // it is sent even if none of its parts is
}

// NewMemory returns size bytes for frames of at most limit bytes.
func NewMemory(size, limit int) (*Memory, error) {
	region, err := mem.Map(size)
	if err != nil {
		return nil, err
	}
	m := newMemory(region.Bytes, limit)
	m.region = region
	return m, nil
}

func newMemory(bytes []byte, limit int) *Memory {
	count := len(bytes) / limit
	m := &Memory{limit: limit, bytes: bytes, table: make([]slot, count), parts: make([]part, count*video.MaxPieces(limit))}
	m.holders, m.pieces = make([]*Queue, 0, 1), make([]video.Piece, 0, video.MaxPieces(limit))
	for i := range m.table {
		m.table[i].next = int32(i + 1)
	}
	return m
}

// Populate makes it resident.
func (m *Memory) Populate() { m.region.Populate() }

// Close frees it.
func (m *Memory) Close() { m.region.Free() }

// store copies a frame to a slot that is in no list yet.
func (q *Queue) store(now time.Duration, frame *packet.Frame) int32 {
	i := q.free
	q.free = q.table[i].next
	slot, room := &q.table[i], q.bytes[int(i)*q.limit:][:q.limit]
	slot.queued, slot.frame = now, *frame
	slot.frame.Bytes = room[:copy(room, frame.Bytes)]
	slot.unlabel()
	if q.length == 0 {
		q.holder, q.holders = len(q.holders), append(q.holders, q)
	}
	q.length++
	q.used++
	if frame.Accelerated {
		q.accelerated++
	}
	return i
}

func (s *slot) unlabel() {
	s.header, s.parts = int32(len(s.frame.Bytes)), 0
	s.keepsHeader = false
}

func (q *Queue) partsOf(i int32) []part {
	room := video.MaxPieces(q.limit)
	return q.parts[int(i)*room:][:q.table[i].parts:room]
}

func (q *Queue) link(f *flow, i int32) {
	if f.length == 0 {
		f.head = i
		q.busyFlows++
	} else {
		q.table[f.tail].next = i
	}
	f.tail = i
	f.length++
}

func (q *Queue) unlink(f *flow) int32 {
	i := f.head
	f.head = q.table[i].next
	f.length--
	if f.length == 0 {
		q.busyFlows--
	}
	return i
}

// take frees a flow's first slot. The frame is valid until the next store.
func (q *Queue) take(f *flow) (frame *packet.Frame, queued time.Duration) {
	i := q.unlink(f)
	q.table[i].next, q.free = q.free, i
	q.length--
	q.used--
	if q.length == 0 {
		last := q.holders[len(q.holders)-1]
		q.holders[q.holder], last.holder = last, q.holder
		q.holders = q.holders[:len(q.holders)-1]
	}
	frame = &q.table[i].frame
	if frame.Accelerated {
		q.accelerated--
	}
	return frame, q.table[i].queued
}
