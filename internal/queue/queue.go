// Package queue holds the frames that wait for a slow link. It is fair between flows and keeps
// itself short: FQ-CoDel, as in RFC 8290, except that a flow pays for what its frames cost after
// encoding, and that video loses whole pictures instead of packets. A Queue belongs to one goroutine.
package queue

import (
	"net/netip"
	"time"

	"refrain/internal/packet"
	"refrain/internal/video"
)

const (
	flowCount = 1024
	quantum   = 1514
)

// Options may change at any time.
type Options struct {
	Rate   int // of the link, in bits a second; zero is unlimited
	Scheme Scheme
	// Exempt, if set, names the flows that are never read as video.
	Exempt func(from, to netip.AddrPort) bool
}

// Counters are totals since the start.
type Counters struct {
	// Frames dropped by CoDel, for lack of room, and for holding only discarded pictures.
	Late, Overflowed, Discarded uint64

	PicturesSent, PicturesDropped uint64
	CutBytes                      uint64 // from frames that were sent without them
}

// A Queue holds copies of frames in memory that is set at the start.
type Queue struct {
	Counters Counters

	options       Options
	usual, forTCP tolerance
	slots
	layout packet.Layout

	flows      [flowCount]flow
	fresh, old list
	served     *flow
	streamTable
}

// A flow is one line of frames, served in turn with the others.
type flow struct {
	head, tail int32
	length     int
	deficit    int
	listed     bool
	next       *flow

	codel  codel
	stream *stream // if it is video
}

type list struct{ head, tail *flow }

func (l *list) push(f *flow) {
	f.next = nil
	if l.head == nil {
		l.head = f
	} else {
		l.tail.next = f
	}
	l.tail = f
}

// New returns a queue in memory, for frames of at most limit bytes.
func New(memory []byte, limit int) *Queue {
	q := &Queue{slots: newSlots(memory, limit)}
	q.SetPath(0, 0)
	q.videos = make([]*stream, 0, streamCount)
	q.pieces = make([]video.Piece, 0, video.MaxPieces(limit))
	return q
}

// Configure takes effect with the next frame.
func (q *Queue) Configure(options Options) {
	q.options = options
	q.SetPath(options.Rate, 0)
	q.reconsiderStreams()
}

// Len returns the number of frames waiting.
func (q *Queue) Len() int { return q.length }

// Full reports whether Push would drop frames.
func (q *Queue) Full() bool { return q.length == len(q.table) }

// Expire removes the frames that were queued before the given time, and returns their number.
func (q *Queue) Expire(before time.Duration) (n int) {
	for _, from := range [...]list{q.fresh, q.old} {
		for f := from.head; f != nil; f = f.next {
			for ; f.length > 0 && q.table[f.head].queued < before; n++ {
				q.dropHead(f)
			}
		}
	}
	return n
}

// Push adds a frame. If the queue is full, the longest flow makes room.
func (q *Queue) Push(now time.Duration, frame []byte) { q.push(now, frame) }

// PushMarked adds a TCP segment whose sender goes by Marked, and so needs no drop to slow it down.
func (q *Queue) PushMarked(now time.Duration, frame []byte) {
	q.table[q.push(now, frame)].marked = true
	q.marked++
}

// Marked returns how many of the frames came by PushMarked.
func (q *Queue) Marked() int { return q.marked }

// WasMarked reports whether the frame from the last Pop did.
func (q *Queue) WasMarked() bool { return q.taken.marked }

// Order returns that frame's packet.Layout.OrderHash, and whether it is TCP.
func (q *Queue) Order() (hash uint64, tcp bool) { return q.taken.order, q.taken.tcp }

// Capacity returns the most frames that can wait.
func (q *Queue) Capacity() int { return len(q.table) }

func (q *Queue) push(now time.Duration, frame []byte) (slot int32) {
	if q.Full() {
		q.shorten()
	}
	q.layout.Parse(frame)
	i := q.store(now, frame)
	stored := &q.table[i]
	stored.order, stored.tcp = q.layout.OrderHash(frame), q.layout.Protocol == packet.TCP
	f := &q.flows[stored.order>>32%flowCount]
	if q.layout.Protocol == packet.UDP && q.layout.HasPorts() {
		f = q.sortDatagram(i, f)
	}
	q.enqueue(f, i)
	return i
}

func (q *Queue) enqueue(f *flow, i int32) {
	q.link(f, i)
	if !f.listed {
		f.listed, f.deficit = true, quantum
		q.fresh.push(f)
	}
}

// shorten drops several frames at once, because finding the longest flow is slow.
func (q *Queue) shorten() {
	longest := &q.flows[0]
	for _, from := range [...]list{q.fresh, q.old} {
		for f := from.head; f != nil; f = f.next {
			if f.length > longest.length {
				longest = f
			}
		}
	}
	for range min(64, (longest.length+1)/2) {
		q.dropHead(longest)
		q.Counters.Overflowed++
	}
}

func (q *Queue) dropHead(f *flow) {
	if f.stream != nil {
		f.stream.loseHead()
	}
	q.take(f)
}

// Pop returns the next frame, valid until the next Push, or nil if none can go yet.
func (q *Queue) Pop(now time.Duration) []byte {
	if s := q.urgent(now); s != nil {
		if frame := s.pop(now); frame != nil {
			q.served = &s.flow
			return frame
		}
	}
	for stalls := 0; (q.fresh.head != nil || q.old.head != nil) && stalls <= len(q.videos); {
		from := &q.fresh
		if from.head == nil {
			from = &q.old
		}
		f := from.head
		if f.deficit > 0 && f.length > 0 {
			if frame := q.popFrom(f, now); frame != nil {
				q.served = f
				return frame
			}
		}
		from.head = f.next
		switch {
		case f.deficit <= 0:
			f.deficit += quantum
			q.old.push(f)
			stalls = 0
		case from == &q.fresh: // or a flow could stay fresh by pausing for a moment
			q.old.push(f)
		case f.length > 0: // a stream waits to learn what its next picture is
			q.old.push(f)
			stalls++
		default:
			f.listed = false
		}
	}
	return nil
}

func (q *Queue) popFrom(f *flow, now time.Duration) []byte {
	if f.stream != nil {
		return f.stream.pop(now)
	}
	return q.popByCoDel(f, now)
}

// Charge says what the frame from the last Pop cost.
func (q *Queue) Charge(n int) { q.served.deficit -= n }
