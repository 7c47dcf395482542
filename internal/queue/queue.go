// Package queue holds the frames that wait for a slow link. It is fair between flows and keeps
// itself short: FQ-CoDel, as in RFC 8290, except that a flow pays for what its frames cost after
// encoding, and that video loses whole pictures instead of packets. A Queue belongs to one goroutine.
//
// The queue lies before the encoder, so what congestion drops was never stored. In a tunnel, CoDel allows half a
// round trip of delay for two round trips, if that is more than its usual 5 and 100 ms, and TCP at least 100 ms: with less,
// a sender cannot keep a long or changing link full.
//
// A UDP stream that proves to be video becomes a flow of its own, without CoDel. Its frames are labelled with their
// pictures as they come, and a picture's fate is decided once, when its first byte is next to leave. The decision rests
// on a forecast of how long everything behind it would wait, at the rate at which the flow has lately been served.
// If the forecast was too hopeful, the flow borrows up to 100 ms of the link and pays it back.
//
// # Video
//
//   - No picture is begun that will not be finished, and none waits over 500 ms, or 550 ms where the link has under half the
//     rate that the stream needs.
//   - Sound, tables and RTP's parameter sets are kept, unless those share a packet with a slice. Null packets of MPEG-TS are
//     dropped along with pictures.
//   - Once a third of the pictures are being lost, the ends of groups are dropped sooner, since they free more bytes for each
//     picture.
//   - A key picture is an IDR, CRA or BLA picture, an MPEG-2 I-picture, or an I-picture with a recovery point. The container's
//     mark of random access is ignored, since some cameras set it on every picture.
//
// One datagram of MPEG-TS can hold the end of a picture, the start of the next, and sound. The unwanted packets are cut out of
// it, and its lengths and checksums are made anew. Nothing is renumbered, so receivers may log continuity errors or missed RTP
// packets. For MPEG-TS in RTP, a datagram that loses everything goes on as a bare header, because ffmpeg loses good data at a
// gap in the numbers.
//
// An H.265 CRA picture that follows a loss is sent as a BLA picture. Only the type of its slices changes. That tells the
// decoder to count pictures anew: after a gap of half its counter, which is 128 pictures with x265, it would damage the whole
// group.
//
//   - If a key picture alone takes over 500 ms of the stream's share, its group may wait that much longer, or nothing would be
//     shown. One that takes 2 s is never sent whole.
//   - While nothing is being dropped, a picture is begun as its first bytes come. A huge one is then finished late.
//   - What has waited 2 s is dropped, even sound or half a picture. That takes a sudden fall in the rate, or sound that does
//     not fit alone.
//   - A stream with intra refresh and no key pictures goes on at its next recovery point, and is damaged until the refresh is
//     complete. One that has neither goes on at an I-picture, or after 30 s.
//   - H.264 with open groups has nothing like a BLA picture. After a long gap, ffmpeg may skip or damage a few pictures of the
//     next group.
//   - A dropped picture takes its clock reference (PCR) along, which a hardware decoder may mind.
//   - If the two fields of an interlaced picture have different time stamps, they count as two pictures.
//
// Each worker follows up to 256 streams, each with 256 waiting pictures; beyond that they are queued as plain UDP. Of more than
// 8 programmes in one stream, the rest are kept like sound.
//
// # Waiting
//
// Flows share the rate evenly, across all workers, and one that sends little goes first. A download's own frames may wait for
// 100 ms, or half a round trip if that is more, before one is dropped to slow it down: TCP needs that much in hand when the
// link gets faster, and three times as much on a lossy link. Other protocols get half a round trip, and at least 5 ms. In a
// bridge all get 5 ms.
package queue

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"refrain/internal/mem"
	"refrain/internal/packet"
)

const (
	flowCount   = 1024
	quantum     = 1514
	maxBatch    = 64
	longestTurn = 8 * quantum

	wholeShare = 256
	mostSaved  = wholeShare * 15 / 16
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
	// Patient turns CoDel off, for senders that slow down without it.
	Patient bool

	options       Options
	usual, forTCP tolerance
	*memory
	account        *mem.Account
	length, holder int  // its frames, and its place among the memory's holders
	accelerated    int  // of the frames
	busyFlows      int  // that have any
	pushed         bool // since the last Trim

	flows      []*flow // which may be nil, as may each
	fresh, old list
	served     [maxBatch]payment // in the last Pop
	turn       int               // what a flow may send in one
	streamTable
}

type memory = Memory

// A flow is one line of frames, served in turn with the others.
type flow struct {
	head, tail int32
	length     int
	deficit    int
	saves      int // the share of its latest frames
	listed     bool
	next       *flow

	codel  codel
	stream *stream // if it is video
}

type payment struct {
	flow *flow
	paid int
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

// newQueue returns one that makes its tables as it needs them or, without an account, at once.
func newQueue(m *Memory, account *mem.Account) *Queue {
	q := &Queue{memory: m, account: account}
	q.SetPath(0, 0, false)
	if account != nil {
		return q
	}
	flows, streams := make([]flow, flowCount), make([]stream, streamCount)
	q.flows, q.videos = make([]*flow, flowCount), make([]*stream, 0, streamCount)
	for i := range flows {
		q.flows[i] = &flows[i]
	}
	for i := range streams {
		q.streams[i] = &streams[i]
	}
	return q
}

// Trim has a queue with an account give up the tables that are not in use, and returns what is left.
func (q *Queue) Trim(now time.Duration) (bytes int) {
	if q.length == 0 {
		for _, from := range [...]list{q.fresh, q.old} {
			for f := from.head; f != nil; f = f.next {
				f.listed = false
			}
		}
		q.fresh, q.old = list{}, list{}
		clear(q.served[:])
	}
	bytes = q.trimStreams(now)
	if bytes == 0 && q.length == 0 && !q.pushed {
		q.flows = nil
	}
	q.pushed = false
	return bytes + len(q.flows)*mem.SizeOf[*flow]()
}

func (q *Queue) flowOf(frame *packet.Frame) *flow {
	if q.flows == nil {
		q.flows = make([]*flow, flowCount)
	}
	f := &q.flows[frame.Order()>>32%flowCount]
	if *f == nil {
		*f = new(flow)
	}
	return *f
}

// Configure takes effect with the next frame.
func (q *Queue) Configure(options Options) {
	q.options = options
	q.SetPath(options.Rate, 0, false)
	q.reconsiderStreams()
}

// Len returns the number of frames waiting.
func (q *Queue) Len() int { return q.length }

// Full reports whether Push would drop frames.
func (q *Queue) Full() bool { return q.used == len(q.table) }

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

// Push adds a copy of a frame. If the memory is full, the longest flow of the longest queue makes room. CoDel spares
// an accelerated frame, whose sender goes by Queue.Accelerated and so needs no drop to slow it down.
func (q *Queue) Push(now time.Duration, frame *packet.Frame) {
	if q.Full() {
		slices.MaxFunc(q.holders, func(a, b *Queue) int { return cmp.Compare(a.length, b.length) }).shorten()
	}
	q.pushed = true
	i := q.store(now, frame)
	f := q.flowOf(frame)
	if frame.Protocol == packet.UDP && frame.HasPorts() {
		f = q.sortDatagram(i, f)
	}
	q.enqueue(f, i)
}

// Accelerated returns how many accelerated frames wait.
func (q *Queue) Accelerated() int { return q.accelerated }

// Capacity returns the most frames that can wait.
func (q *Queue) Capacity() int { return len(q.table) }

func (q *Queue) enqueue(f *flow, i int32) {
	q.link(f, i)
	if !f.listed {
		f.listed, f.deficit = true, quantum
		q.fresh.push(f)
	}
}

// shorten drops several frames at once, because finding the longest flow is slow.
func (q *Queue) shorten() {
	var longest *flow
	for _, from := range [...]list{q.fresh, q.old} {
		for f := from.head; f != nil; f = f.next {
			if longest == nil || f.length > longest.length {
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

// Pop fills batch with the next frames, until they are expected to cost so many bytes or no more can go yet. They are valid
// until the next Push. Their flows pay what is expected, until Charge says what they have cost.
//
// Without a span, nothing is expected to be saved. With one, the batch may cost that much,
// and flows take turns of several frames, so that those can form trains.
func (q *Queue) Pop(now time.Duration, batch []packet.Frame, bytes, span int) []packet.Frame {
	q.turn = min(max(span/2, quantum), longestTurn)
	bytes = max(bytes, span)
	n := 0
	for n < min(len(batch), maxBatch) && (bytes > 0 || n == 0) {
		frame, from := q.next(now)
		if frame == nil {
			break
		}
		cost := len(frame.Bytes)
		if span > 0 {
			cost -= cost * from.saves / wholeShare
		}
		batch[n] = *frame
		q.serve(n, from, cost)
		bytes -= cost
		n++
	}
	return batch[:n]
}

func (q *Queue) serve(n int, from *flow, cost int) {
	q.served[n] = payment{from, cost}
	from.deficit -= cost
}

// popShort is Pop for a few short frames, of flows that have not used up their turns.
func (q *Queue) popShort(batch []packet.Frame, link blockLink) []packet.Frame {
	const short, looks = 320, 16 // bytes in all, and flows of each list
	n, bytes := 0, short
	for _, from := range [...]list{q.fresh, q.old} {
		for f, i := from.head, 0; f != nil && i < looks; f, i = f.next, i+1 {
			for f.length > 0 && f.deficit > 0 && f.stream == nil && n < len(batch) {
				if head := &q.table[f.head].frame; len(head.Bytes) > bytes || !link.MayPass(head) {
					break
				}
				frame, _ := q.take(f)
				batch[n] = *frame
				q.serve(n, f, len(frame.Bytes))
				bytes -= len(frame.Bytes)
				n++
			}
		}
	}
	return batch[:n]
}

// Charge takes the frames from the last Pop, with their Cost.
func (q *Queue) Charge(frames []packet.Frame) {
	for i := range frames {
		f, size := q.served[i].flow, max(len(frames[i].Bytes), 1)
		f.deficit += q.served[i].paid - frames[i].Cost
		saves := min(max(size-frames[i].Cost, 0)*wholeShare/size, mostSaved)
		f.saves = min(saves, (f.saves+saves+1)/2) // it falls at once, so that a batch is seldom much dearer than expected
	}
}

func (q *Queue) next(now time.Duration) (*packet.Frame, *flow) {
	if s := q.urgent(now); s != nil {
		if frame := s.pop(now); frame != nil {
			return frame, &s.flow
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
				return frame, f
			}
		}
		from.head = f.next
		switch {
		case f.deficit <= 0:
			f.deficit += q.turn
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
	return nil, nil
}

func (q *Queue) popFrom(f *flow, now time.Duration) *packet.Frame {
	if f.stream != nil {
		return f.stream.pop(now)
	}
	return q.popByCoDel(f, now)
}
