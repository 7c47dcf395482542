package httpcache

import (
	"bytes"
	"hash/maphash"
	"net/http"
	"slices"
	"time"

	"refrain/internal/httpcache/intercept"
	"refrain/internal/tcp"
)

const (
	maxPipelined = 64
	// maxEarly bounds what has come ahead of a gap, in one direction of one connection.
	maxEarly = 16 << 20
	// A body that nobody wants is not copied, if it is at least this long.
	worthSkipping = 32 << 10
	maxSkip       = 1 << 30
)

// An observer is told of the exchanges on a connection.
type observer interface {
	passed(*request)
	answered(*request, *http.Response) sink
	unanswered(*request)
}

// An assembler puts one direction's segments in order.
type assembler struct {
	next  uint32
	early []piece // in order
	size  int
}

type piece struct {
	seq  uint32
	data []byte
}

// add passes on all that is now in order. It reports false if too much is not.
func (a *assembler) add(seq uint32, data []byte, take func([]byte)) bool {
	if tcp.Before(a.next, seq) {
		at, found := slices.BinarySearchFunc(a.early, seq, func(p piece, seq uint32) int { return int(int32(p.seq - seq)) })
		if !found || len(a.early[at].data) < len(data) {
			a.early = slices.Insert(a.early, at, piece{seq, bytes.Clone(data)})
			a.size += cost(data)
		}
		return a.size <= maxEarly
	}
	for {
		if old := int(a.next - seq); old < len(data) {
			a.next += uint32(len(data) - old)
			take(data[old:])
		}
		if len(a.early) == 0 || tcp.Before(a.next, a.early[0].seq) {
			return true
		}
		seq, data = a.early[0].seq, a.early[0].data
		a.early[0], a.early = piece{}, a.early[1:]
		a.size -= cost(data)
	}
}

// cost counts a short piece as a longer one, which bounds their number.
func cost(data []byte) int { return max(len(data), 1024) }

// A sent is a segment of the client's.
type sent struct {
	seq uint32
	sum uint64
}

// A watcher follows the exchanges on a connection by copies of its segments.
type watcher struct {
	server   *server
	observer observer
	now      time.Time
	lost     bool // it can no longer tell what the hosts are saying
	closing  bool // the server will answer no more

	streams [2]assembler
	parsers [2]parser
	recent  []sent
	waiting []*request
	sink    sink
	skips   bool // the stream from the server has jumped ahead
}

func newWatcher(s *server, o observer, clientSeq, serverSeq uint32) *watcher {
	return &watcher{server: s, observer: o, streams: [2]assembler{{next: clientSeq}, {next: serverSeq}}}
}

func (w *watcher) add(side intercept.Side, s *tcp.Segment, now time.Time) {
	w.now = now
	take := w.takeResponses
	if side == intercept.Client {
		take = w.takeRequests
		w.lost = w.lost || !w.consistent(s)
	}
	if !w.lost && !w.streams[side].add(s.Seq, s.Payload, take) {
		w.lost = true
	}
	if p := &w.parsers[intercept.Origin]; !w.lost && w.sink == nil && p.place == inBody && p.left >= worthSkipping {
		w.skip(p)
	}
}

var seed = maphash.MakeSeed()

// consistent reports whether a client's segment is new, or just what it has sent before. One that sent
// two versions of a request could have the answer to one stored under the name of the other.
func (w *watcher) consistent(s *tcp.Segment) bool {
	const remembered = 16
	this := sent{s.Seq, maphash.Bytes(seed, s.Payload)}
	if slices.Contains(w.recent, this) {
		return true
	}
	w.recent = append(w.recent[max(len(w.recent)+1-remembered, 0):], this)
	requests := &w.streams[intercept.Client]
	overlaps := slices.ContainsFunc(requests.early, func(p piece) bool {
		return tcp.Before(s.Seq, p.seq+uint32(len(p.data))) && tcp.Before(p.seq, s.End())
	})
	return !tcp.Before(s.Seq, requests.next) && !overlaps && len(requests.early) < remembered
}

func (w *watcher) skip(p *parser) {
	if p.left > maxSkip {
		w.lost = true
		return
	}
	responses := &w.streams[intercept.Origin]
	responses.next += uint32(p.left)
	p.skip(p.left)
	w.skips = true
	responses.add(responses.next, nil, w.takeResponses)
}

func (w *watcher) takeRequests(data []byte) {
	p := &w.parsers[intercept.Client]
	for len(data) > 0 && !w.lost {
		var n int
		var head []byte
		var err error
		if p.place == inHead {
			n, head, err = p.readHead(data)
		} else {
			n, _, err = p.readBody(data)
		}
		data = data[n:]
		w.lost = err != nil || head != nil && !w.takeRequest(head)
	}
}

func (w *watcher) takeRequest(head []byte) bool {
	r, err := parseRequest(head, w.server, w.now)
	if err != nil || len(w.waiting) == maxPipelined {
		return false
	}
	w.observer.passed(r)
	w.waiting = append(w.waiting, r)
	w.parsers[intercept.Client].expectRequest(r)
	return !r.bindsConnection()
}

func (w *watcher) takeResponses(data []byte) {
	p := &w.parsers[intercept.Origin]
	for len(data) > 0 && !w.lost {
		var n int
		var head, content []byte
		var err error
		if p.place == inHead {
			n, head, err = p.readHead(data)
		} else {
			n, content, err = p.readBody(data)
		}
		data = data[n:]
		w.lost = err != nil || len(w.waiting) == 0 && len(p.text) > 0 && p.place == inHead || head != nil && !w.takeResponse(head)
		if w.sink != nil && !w.lost {
			w.sink = feed(w.sink, content, p)
		}
	}
}

// feed gives a sink some content, and returns it unless that was the last that it takes.
func feed(s sink, content []byte, p *parser) sink {
	if !s.write(content) {
		return nil
	}
	if p.place == inHead {
		s.finish(true)
		return nil
	}
	return s
}

func (w *watcher) takeResponse(head []byte) bool {
	if len(w.waiting) == 0 {
		return false
	}
	r, p := w.waiting[0], &w.parsers[intercept.Origin]
	response, err := parseResponse(head, r)
	if err != nil || response.StatusCode < http.StatusOK {
		return err == nil
	}
	w.waiting[0], w.waiting = nil, w.waiting[1:]
	w.closing = w.closing || response.Close || r.Close
	w.sink = w.observer.answered(r, response)
	p.expectResponse(response)
	return p.place != untilClose
}

// settled reports whether every request has had all of its response.
func (w *watcher) settled() bool { return len(w.waiting) == 0 && w.parsers[intercept.Origin].idle() }

// before reports whether a request would start at seq, with nothing under way that could change its answer.
func (w *watcher) before(seq uint32) bool {
	requests := &w.streams[intercept.Client]
	changes := slices.ContainsFunc(w.waiting, func(r *request) bool { return !r.safe() })
	return w.parsers[intercept.Client].idle() && requests.next == seq && len(requests.early) == 0 && !changes && !w.closing
}

func (w *watcher) memory() (n int) {
	for _, r := range w.waiting {
		n += r.memory()
	}
	return n + w.streams[0].size + w.streams[1].size + cap(w.parsers[0].text) + cap(w.parsers[1].text)
}

// memory is a guess at what the parsed head takes.
func (r *request) memory() int { return 1024 + 3*len(r.head) + 128*len(r.Header) }

func (w *watcher) close() {
	if w.sink != nil {
		w.sink.finish(false)
	}
	for _, r := range w.waiting {
		w.observer.unanswered(r)
	}
	w.sink, w.waiting = nil, nil
}
