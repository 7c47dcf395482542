package tier

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"refrain"
	"refrain/cache"
	"refrain/internal/mem"
	"refrain/shim"
)

const (
	// mostSpans is about what fits in a message.
	mostSpans = 160
	// mostClosed bounds the drafts that await the peer's confirmation.
	mostClosed = 512
	// idleAfter is when a flow is taken to have ended.
	idleAfter = time.Second
	// mostKeeps bounds the share of the queue that a peer can fill with short messages, each of which is much work.
	mostKeeps = queueSize / 4
	// mostUntold bounds the bytes of messages that wait for the link.
	mostUntold = 64 << 10
)

// A Link is one worker's part in an Account, and is used on that worker's thread. It is its encoder's shim.Archive.
type Link struct {
	Counters LinkCounters

	account *Account
	port    *Port
	shard   *cache.Shard
	wake    func()
	keeps   atomic.Int32 // the peer's, that wait for the tier's thread
	linkRound
}

// linkRound is what a Link has under way.
type linkRound struct {
	round     uint64 // zero while it does nothing
	scale     scale
	salt      uint64
	roundTrip time.Duration
	earned    int
	skipped   int // bytes, since the last event
	haste     haste

	open       [shim.Tracks]draft
	closed     mem.Ring[draft]
	head, tail uint64

	hooks    []uint64    // to be looked up
	reported [128]uint32 // hooks that have hit lately, since one that recurs says nothing of what follows
	forgetAt time.Duration
	cells    [16]cell
	untold   []byte // messages, each after its length
}

// LinkCounters are totals, in bytes.
type LinkCounters struct {
	Saved     uint64 // that crossed as references to recalled pages
	Encrypted uint64 // that were kept off the disk for their protocol
	Skipped   uint64 // for which there was no time
}

// A cell counts the use of a stretch of recalled pages, until that is worth an event.
type cell struct {
	number uint32
	used   int32
}

// A draft is the bytes that will become a segment.
type draft struct {
	spans  []cache.Span
	size   int
	track  int
	record uint64 // the last that has stored any
	grown  bool   // since the last Tick
	idleAt time.Duration
}

// Join gives a worker its link, which needs a Begin. It calls wake when Tick or Message has work.
func (a *Account) Join(worker int, shard *cache.Shard, wake func()) *Link {
	return &Link{account: a, port: a.tier.ports[worker], shard: shard, wake: wake}
}

// Begin follows the account's. With a zero Round, it drops all that is under way and leaves the stores alone.
func (l *Link) Begin(r Round) {
	l.linkRound = linkRound{round: r.number, scale: r.scale, salt: r.salt}
}

// InUse reports whether the encoder should be given the link.
func (l *Link) InUse() bool { return l != nil && l.round != 0 }

// Keep implements shim.Archive.
func (l *Link) Keep(track int, at cache.Position, n int, record uint64) {
	d := &l.open[track]
	if d.size+n > l.scale.segment || len(d.spans) == mostSpans {
		l.close(track)
	}
	d.spans, d.size = cache.AppendSpan(d.spans, at, n), d.size+n
	d.record, d.grown = record, true
	l.earned += n / newPerAllowed
	l.haste.bytes += n
}

func (l *Link) close(track int) {
	d := &l.open[track]
	if l.closed == nil {
		l.closed = make(mem.Ring[draft], 2)
	}
	if l.haste.skips() || l.tail-l.head == l.closed.Size() && !l.closed.Grow(nil, mostClosed, l.tail) {
		l.skip(d)
	} else {
		d.track = track
		*d, *l.closed.At(l.tail) = *l.closed.At(l.tail), *d
		l.tail++
	}
	*d = draft{spans: d.spans[:0]}
}

func (l *Link) skip(d *draft) {
	l.Counters.Skipped += uint64(d.size)
	l.skipped += d.size
}

// Pass implements shim.Archive.
func (l *Link) Pass(n int) { l.Counters.Encrypted += uint64(n) }

// Miss implements shim.Archive.
func (l *Link) Miss(body []byte, anchors []refrain.Anchor) {
	const mostHooks = 64
	for _, a := range anchors {
		if l.scale.isHook(body, a) && len(l.hooks) < mostHooks {
			l.hooks = append(l.hooks, hookOf(body, a))
		}
	}
}

// Use implements shim.Archive.
func (l *Link) Use(at cache.Position, n int) {
	l.Counters.Saved += uint64(n)
	l.earned += n / savedPerAllowed
	number := uint32(at / cache.Position(l.scale.segment))
	c := &l.cells[number%uint32(len(l.cells))]
	if c.number != number {
		*c = cell{number: number}
	}
	if c.used += int32(n); int(c.used) < l.scale.segment/8 {
		return
	}
	if e := l.event(used); e != nil {
		e.at, e.used = at, int(c.used)
		l.port.post()
	}
	c.used = 0
}

// event returns one to fill and post, or nil if there is no room.
func (l *Link) event(kind eventKind) *event {
	e := l.port.events.back()
	if e != nil {
		*e = event{
			kind: kind, link: l, round: l.round, roundTrip: l.roundTrip, hand: l.account.store.Hand(), earned: l.earned, skipped: l.skipped,
			spans: e.spans[:0], clips: e.clips[:0], message: e.message[:0],
		}
		l.earned, l.skipped = 0, 0
	}
	return e
}

// Tick ends a step of the worker, in which the peer has finished with the records up to released.
func (l *Link) Tick(now, roundTrip time.Duration, released uint64, load Load) (due time.Duration) {
	l.roundTrip, due = roundTrip, never
	l.haste.follow(now, load)
	if now >= l.forgetAt {
		l.reported, l.forgetAt = [len(l.reported)]uint32{}, now+staleAfter
	}
	l.lookUp()
	for track := range l.open {
		d := &l.open[track]
		if d.grown {
			d.grown, d.idleAt = false, now+idleAfter
		}
		switch {
		case d.size < l.scale.segment/8: // it would take more of the index than it is worth
		case now >= d.idleAt:
			l.close(track)
		default:
			due = min(due, d.idleAt)
		}
	}
	for ; l.head < l.tail && l.closed.At(l.head).record <= released; l.head++ {
		l.ship(l.closed.At(l.head))
	}
	return due
}

// lookUp reads the index itself, so that new bytes wake no thread.
func (l *Link) lookUp() {
	for _, key := range l.hooks {
		found := l.port.tier.index.find(key ^ l.salt)
		reported := &l.reported[key%uint64(len(l.reported))]
		if found[0] == 0 || *reported == uint32(key>>32) {
			continue
		}
		if e := l.event(hit); e != nil {
			e.segments, *reported = found, uint32(key>>32)
			l.port.post()
		}
	}
	l.hooks = l.hooks[:0]
}

// ship leaves out what the peer has not got.
func (l *Link) ship(d *draft) {
	e := l.event(drafted)
	if e == nil {
		l.skip(d)
		return
	}
	e.track = d.track
	for _, span := range d.spans {
		for at, n := range span.Pages() {
			for end := at + cache.Position(n); at < end && len(e.spans) < mostSpans; {
				var run cache.Span
				if e.clips, run = l.shard.Clip(e.clips, at, int(end-at)); run.N == 0 {
					break
				}
				e.spans, at = cache.AppendSpan(e.spans, run.At, run.N), run.At+cache.Position(run.N)
			}
		}
	}
	l.port.post()
}

// Hear takes a message from the peer's tier.
func (l *Link) Hear(bytes []byte) {
	if bytes[0] == keep && l.keeps.Load() >= mostKeeps {
		return
	}
	e := l.event(heard)
	if e == nil {
		return
	}
	if bytes[0] == keep {
		l.keeps.Add(1)
	}
	e.message = append(e.message, bytes...)
	if m, ok := parseMessage(bytes, e.spans); ok && m.kind == keep {
		e.spans = m.spans
		e.clips = appendClips(e.clips, l.account.mirror, m.spans)
	}
	l.port.post()
}

// appendClips appends none unless the mirror has them all.
func appendClips(clips []cache.Clip, mirror *cache.Mirror, spans []cache.Span) []cache.Clip {
	for _, span := range spans {
		for at, n := range span.Pages() {
			clip, ok := mirror.Clip(at, n)
			if !ok {
				return clips[:0]
			}
			clips = append(clips, clip)
		}
	}
	return clips
}

// tell is for the tier's thread.
func (l *Link) tell(message []byte) {
	l.order(func() bool {
		if len(l.untold) < mostUntold {
			l.untold = append(binary.BigEndian.AppendUint16(l.untold, uint16(len(message))), message...)
			l.wake()
		}
		return true
	}, nil)
}

// HasMessage reports whether there is one for the peer's Hear.
func (l *Link) HasMessage() bool { return len(l.untold) > 0 }

// Message passes that one to tell.
func (l *Link) Message(tell func(message []byte)) {
	end := 2 + int(binary.BigEndian.Uint16(l.untold))
	tell(l.untold[2:end])
	l.untold = l.untold[:copy(l.untold, l.untold[end:])]
}

// Trim gives up the memory that is not in use.
func (l *Link) Trim() {
	if l.head == l.tail {
		l.closed = nil
	}
	if len(l.untold) == 0 {
		l.untold = nil
	}
}
