package httpcache

import (
	"net/http"
	"net/netip"
	"time"

	"refrain/internal/httpcache/intercept"
	"refrain/internal/tcp"
)

const maxSurveyed = 1 << 14 // connections at once

// A Survey says what caches of several sizes would have done with the exchanges in a capture. It has their rules, and no disk.
type Survey struct {
	Requests      uint64
	ResponseBytes uint64 // of bodies
	Sizes         []Forecast

	ports  *tcp.Ports
	now    time.Time
	conns  map[[2]netip.AddrPort]*watcher
	memory int
}

// A Forecast is what a cache of one size would have served.
type Forecast struct {
	Size             int64
	Hits, SavedBytes uint64
	index            index
}

// NewSurvey returns one for the servers on the given ports.
func NewSurvey(ports *tcp.Ports, sizes ...int64) *Survey {
	s := &Survey{ports: ports, conns: map[[2]netip.AddrPort]*watcher{}}
	for _, size := range sizes {
		s.Sizes = append(s.Sizes, Forecast{Size: size, index: newIndex(size, func(*entry) {})})
	}
	return s
}

// Add takes the capture's next frame. Checksums are not checked, since a host's own are often left to offload.
func (s *Survey) Add(frame []byte, now time.Time) {
	var segment tcp.Segment
	if !segment.Parse(frame) || !s.ports.Has(segment.From.Port()) && !s.ports.Has(segment.To.Port()) {
		return
	}
	s.now = now
	ends, side := [2]netip.AddrPort{segment.To, segment.From}, intercept.Origin
	if segment.Flags&(tcp.SYN|tcp.ACK) == tcp.SYN|tcp.ACK && s.ports.Has(segment.From.Port()) {
		s.open(ends, &segment)
		return
	}
	if s.conns[ends] == nil {
		ends, side = [2]netip.AddrPort{segment.From, segment.To}, intercept.Client
	}
	w := s.conns[ends]
	if w == nil {
		return
	}
	if len(segment.Payload) > 0 {
		s.memory -= w.memory()
		w.add(side, &segment, now)
		s.memory += w.memory()
	}
	done := segment.Flags&tcp.FIN != 0 && w.settled()
	if w.lost || done || segment.Flags&tcp.RST != 0 || s.memory > watchMemory {
		s.close(ends)
	}
}

func (s *Survey) open(ends [2]netip.AddrPort, answer *tcp.Segment) {
	if w := s.conns[ends]; w != nil {
		s.close(ends)
	}
	if len(s.conns) == maxSurveyed {
		for ends, w := range s.conns {
			if w.settled() || s.now.Sub(w.now) > time.Minute {
				s.close(ends)
			}
		}
	}
	if len(s.conns) < maxSurveyed {
		s.conns[ends] = newWatcher(&server{Server: intercept.ServerOf(answer.From, answer.VLANs)}, s, answer.Ack, answer.Seq+1)
	}
}

func (s *Survey) close(ends [2]netip.AddrPort) {
	s.memory -= s.conns[ends].memory()
	s.conns[ends].close()
	delete(s.conns, ends)
}

func (s *Survey) passed(*request)     {}
func (s *Survey) unanswered(*request) {}

func (s *Survey) answered(r *request, response *http.Response) sink {
	s.Requests++
	// A capture's clock may be far from the servers'. Theirs says how old a response is, and the capture's how much time passes.
	if date, ok := dateOf(response.Header, "Date"); ok && response.Header.Get("Age") == "" {
		for _, name := range []string{"Date", "Expires", "Last-Modified"} {
			if t, ok := dateOf(response.Header, name); ok {
				response.Header.Set(name, s.now.Add(t.Sub(date)).UTC().Format(http.TimeFormat))
			}
		}
	}
	t := &tally{survey: s, object: newObject(r, response, s.now), hits: make([]bool, len(s.Sizes))}
	for i := range s.Sizes {
		x := &s.Sizes[i].index
		for _, url := range invalidated(r, response) {
			x.removeBornBy(url, forever)
		}
		plan := planFrom(x, r, r.at)
		unchanged := plan.entry != nil && response.StatusCode < http.StatusMultipleChoices && !supersedes(r, response, plan.entry)
		if plan.entry != nil && (plan.miss != Stale || unchanged) {
			x.touch(plan.entry)
			s.Sizes[i].Hits++
			t.hits[i] = true
		}
	}
	return t
}

// A tally counts one response's content.
type tally struct {
	survey *Survey
	object *object // if it can be stored
	hits   []bool  // for each size
}

func (t *tally) write(content []byte) bool {
	t.survey.ResponseBytes += uint64(len(content))
	if t.object != nil {
		t.object.Size += int64(len(content))
	}
	for i, hit := range t.hits {
		if hit {
			t.survey.Sizes[i].SavedBytes += uint64(len(content))
		}
	}
	return true
}

func (t *tally) finish(whole bool) {
	for i, hit := range t.hits {
		if f := &t.survey.Sizes[i]; whole && !hit && t.object != nil && t.object.Size <= f.Size/2 {
			f.index.add(newEntry(t.object, 0))
		}
	}
}
