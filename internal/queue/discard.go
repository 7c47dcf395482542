package queue

import (
	"time"

	"refrain/internal/video"
)

// A Scheme is a way of choosing what a stream of video loses.
type Scheme uint8

// The schemes.
const (
	ByGOP      Scheme = iota // whole pictures that hurt least, and what depends on them
	ByPriority               // the packets of other pictures before those of I-pictures
	ByPacket                 // any packet, as from other flows
)

// These are waits in the queue. The cheaper a loss is, the sooner it is taken, which leaves room for the dearer pictures.
const (
	// longestWait is what a picture must be forecast to keep to, so that none really waits 500 ms.
	longestWait = 470 * time.Millisecond
	// A group's last pictures give way to the next group if that would wait longer than tailWait.
	tailWait = 400 * time.Millisecond
	// Pictures that nothing refers to give way if anything would wait longer than disposableWait, less
	// a margin. Each reference that is lost all the same adds a step to it, and it fades with time.
	disposableWait         = 380 * time.Millisecond
	marginStep, mostMargin = 100 * time.Millisecond, 260 * time.Millisecond
	marginFade             = 50 // parts of the time that passes, of which one is taken off
	// thinTailWait takes the place of tailWait in a stream that is too thin.
	thinTailWait = 200 * time.Millisecond
	// A stream is congested for this long after a drop.
	congestedFor = 3 * time.Second

	urgentAfter = 440 * time.Millisecond
	longestLoan = 100 * time.Millisecond // of the link's time, to an urgent stream
	// giveUpAfter is for what the link cannot carry even without the pictures that could be dropped.
	giveUpAfter = 2 * time.Second
	// headerWait is how long a picture's first bytes wait for those that say what it is.
	headerWait = 100 * time.Millisecond
	// A picture whose bytes are still coming this closely is not judged yet, while the stream is congested.
	burstGap = 2 * time.Millisecond
	// A stream that has lost a reference waits for a key picture. If it has shown none for keylessAfter, any
	// I-picture will do. Any picture will after leastKeyTimeout, or twice its longest group.
	keylessAfter, leastKeyTimeout = 12 * time.Second, 30 * time.Second
)

// tooThin is the share of pictures lost above which thinning is a bad bargain. The pictures that nothing
// refers to are then many and small, and the end of a group frees more bytes for each one.
const tooThin = 1.0 / 3

// A schedule is what a stream's decisions rest on.
type schedule struct {
	meter            meter
	chains           [video.MaxTracks]chain
	congestedUntil   time.Duration
	margin, marginAt time.Duration
	congested        bool
	lostShare        float64 // of the last fifty pictures or so
}

// A chain is what a track's decoder will lack.
type chain struct {
	broken       bool // a reference in this group
	brokenBefore bool // one that leading pictures need
	brokenAt     time.Duration
	keyAt        time.Duration
	longestGroup time.Duration
	key          uint64 // the number of this group's
}

// decideHead settles the fate of the pictures in the first frame. It reports false if it cannot yet.
func (s *stream) decideHead(now time.Duration) bool {
	q, head := s.queue, s.flow.head
	for _, part := range q.partsOf(head) {
		p := s.pictureOf(part)
		if p == nil {
			continue
		}
		if q.options.Scheme == ByPriority {
			s.decideByPriority(p, now)
			continue
		}
		if p.fate != undecided {
			continue
		}
		unclear := !p.Known && (s.congested || s.chains[p.track].broken) || s.congested && now-s.seen < burstGap
		if unclear && p.number == s.current[p.track] && now-q.table[head].queued < headerWait {
			return false
		}
		s.settle(p, s.decodable(p, now) && s.affordable(p, now), now)
		p.spliced = p.CRA && s.chains[p.track].brokenBefore
	}
	return true
}

func (s *stream) decideByPriority(p *picture, now time.Duration) {
	if p.fate == undecided {
		s.send(p)
	}
	if p.fate == dropped {
		return
	}
	// An I-picture gives way only to other I-pictures.
	if s.forecast(now, func(r *picture) bool { return p.Intra && !r.Intra }, nil) > longestWait {
		s.lose(p)
	}
}

// decodable moves the track's chain on to p, and reports whether all that p needs has been sent.
func (s *stream) decodable(p *picture, now time.Duration) bool {
	c := &s.chains[p.track]
	keyless := c.key == 0 && now-c.keyAt > keylessAfter
	switch {
	case p.Key:
		*c = chain{brokenBefore: c.broken, keyAt: now, key: p.number, longestGroup: max(c.longestGroup, now-c.keyAt)}
	case p.Recovery, keyless && p.Intra, now-c.brokenAt > max(leastKeyTimeout, 2*c.longestGroup):
		c.broken = false
	}
	lacks := c.broken || p.Leading && c.brokenBefore
	return !lacks
}

// affordable reports whether there is time to send p.
func (s *stream) affordable(p *picture, now time.Duration) bool {
	s.margin = max(s.margin-(now-s.marginAt)/marginFade, 0)
	s.marginAt = now
	excused := s.excused(p)
	if p.disposable() {
		return s.forecast(now, nil, nil)-excused <= disposableWait-s.margin
	}
	own := s.forecast(now, (*picture).disposable, func(r *picture) bool { return r == p }) - excused
	next := s.nextGroupWait(p, now) - excused
	if own <= longestWait && next <= tailWait {
		return s.lostShare <= tooThin || next <= thinTailWait
	}
	s.margin = min(s.margin+marginStep, mostMargin)
	return false
}

// excused returns how much longer p may wait, because its group's key picture alone takes longer than any
// should. Many cameras send such. A late group is then better than none at all.
func (s *stream) excused(p *picture) time.Duration {
	number := s.chains[p.track].key
	key := &s.pictures[number%maxPictures]
	if took := s.timeFor(key.bytes); key.number == number && took > longestWait {
		return min(took, giveUpAfter-longestWait-longestLoan)
	}
	return 0
}

func (p *picture) disposable() bool { return p.Known && !p.Reference }

func (s *stream) settle(p *picture, send bool, now time.Duration) {
	const memory = 50
	s.lostShare -= s.lostShare / memory
	if send {
		s.send(p)
		return
	}
	s.lostShare += 1.0 / memory
	s.congestedUntil = now + congestedFor
	s.lose(p)
}

func (s *stream) send(p *picture) {
	p.fate = sent
	s.PicturesSent++
	s.queue.Counters.PicturesSent++
}

// lose drops what is left of p. If it was begun, it counts both as sent and as dropped.
func (s *stream) lose(p *picture) {
	if p.fate == dropped {
		return
	}
	p.fate = dropped
	s.PicturesDropped++
	s.queue.Counters.PicturesDropped++
	s.breakChain(p)
}

func (s *stream) breakChain(p *picture) {
	switch c := &s.chains[p.track]; {
	case p.disposable():
	case p.Leading:
		c.brokenBefore = true
	case !c.broken:
		c.broken, c.brokenAt = true, s.seen
	}
}

// relearn is for a picture of which more has become known since its fate was settled.
func (s *stream) relearn(p *picture) {
	if p.fate == dropped {
		s.breakChain(p)
	} else if p.Key {
		s.decodable(p, s.seen)
	}
}
