package objects

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"refrain/internal/edge"
)

// mostReserved is how far ahead of its reads a hit asks for room.
const mostReserved = 2 << 20

// reply goes on with the first turn, and reports whether it could.
func (p *proxy) reply() bool {
	if len(p.turns) == 0 || p.client.full() {
		return false
	}
	t := p.turns[0]
	switch {
	case t.fetched:
		return p.relay(t)
	case !t.started && p.cache.stalled():
		p.cache.asked(t.request)
		p.missAfterAll(t, Busy)
	case !t.started:
		p.start(t, nil)
	case t.from == t.to:
		p.endTurn()
	default:
		p.read(t)
		return false
	}
	return true
}

func (p *proxy) start(t *turn, own http.Header) {
	var head []byte
	head, t.from, t.to = t.hit.answer(t.request, own, p.cache.now)
	t.started = true
	p.client.write(head)
	stats := &p.cache.stats
	stats.Hits++
	if t.hit.stored == (ref{}) {
		stats.NeighbourHits++
	}
}

// read asks the hit for as much as the client has room for, so that a slow client holds no memory here.
func (p *proxy) read(t *turn) {
	left := int(min(t.to-t.from, mostReserved))
	if p.reading != nil {
		return
	}
	p.client.reserve(left)
	n := min(p.client.granted, left, mostRead)
	if n == 0 {
		return
	}
	p.reading, p.readBy = t, p.cache.now.Add(readTimeout)
	p.cache.waiting[p] = struct{}{}
	t.hit.read(t.from, n, func(data []byte, err error) {
		if p.reading != t {
			return
		}
		p.reading = nil
		if err != nil {
			p.resume(t)
		} else {
			t.from += int64(len(data))
			p.cache.stats.ServedBytes += uint64(len(data))
			p.client.write(data)
		}
		p.advance()
		p.account()
	})
}

// resume asks the origin for the rest of a hit that has failed. If that cannot be done, the client gets a reset.
func (p *proxy) resume(t *turn) {
	p.reading = nil
	validator := t.hit.strongValidator()
	if validator == "" || t.hit.Status != http.StatusOK {
		p.giveUp()
		return
	}
	fields := fmt.Sprintf("Range: bytes=%d-%d\r\nIf-Range: %s\r\n", t.from, t.to-1, validator)
	p.askFirst(withFields(t.head, fields, "Range", "If-Range", "If-None-Match", "If-Modified-Since"))
}

func (p *proxy) missAfterAll(t *turn, why Miss) {
	p.cache.stats.Misses[why]++
	t.hit.close()
	t.hit, t.fetched = nil, true
	p.askFirst(t.head)
}

func (p *proxy) endTurn() {
	if h := p.turns[0].hit; h != nil {
		h.close()
	}
	p.turns[0], p.turns = nil, p.turns[1:]
	if p.closes {
		p.closeClient()
	}
}

// relay passes on what the origin has sent, and reports whether there was anything.
func (p *proxy) relay(t *turn) bool {
	in, parser := p.origin.in, &p.parsers[edge.Origin]
	switch {
	case len(in) == 0 && p.origin.failed && !p.origin.ended:
		p.breakOff()
	case len(in) == 0 && p.origin.ended:
		if parser.place == inHead && !t.started {
			p.client.write(parser.text)
		}
		p.closeClient()
	case len(in) == 0:
		return false
	case t.request == nil:
		p.client.write(in)
		p.origin.consume(len(in))
	case parser.place == inHead:
		n, head, err := parser.readHead(in)
		p.origin.consume(n)
		if head != nil {
			p.relayHead(t, head, err)
		}
	default:
		p.relayBody()
	}
	return true
}

func (p *proxy) relayHead(t *turn, head []byte, err error) {
	var response *http.Response
	if err == nil {
		response, err = parseResponse(head, t.request)
	}
	parser := &p.parsers[edge.Origin]
	switch {
	case t.started:
		if err != nil || !continues(t, response) {
			p.giveUp()
			return
		}
		parser.expectResponse(response)
	case err != nil:
		p.relayRaw(head)
	case response.StatusCode < http.StatusOK:
		p.client.write(head)
	case t.hit != nil && response.StatusCode == http.StatusNotModified:
		p.revalidated(t, response)
	default:
		if t.hit != nil {
			p.cache.stats.Misses[Stale]++
		}
		t.started = true
		p.closes = response.Close
		p.sink = p.cache.answered(t.request, response)
		p.client.write(head)
		parser.expectResponse(response)
		p.afterContent(nil)
	}
}

// continues reports whether a response is just the rest of a hit.
func continues(t *turn, response *http.Response) bool {
	header, stored := response.Header, t.hit.Header
	same := func(name string) bool { return header.Get(name) == stored.Get(name) }
	return response.StatusCode == http.StatusPartialContent && response.ContentLength == t.to-t.from &&
		header.Get("Content-Range") == contentRange(t.from, t.to, t.hit.Size) &&
		same("Content-Encoding") && (header.Get("Etag") == "" || same("Etag"))
}

func (p *proxy) revalidated(t *turn, response *http.Response) {
	c := p.cache
	if tag := response.Header.Get("Etag"); tag != "" && weak(tag) != weak(t.hit.Header.Get("Etag")) {
		c.invalidate(keyOf(t.hit.URL), t.at.Add(-time.Nanosecond))
		p.missAfterAll(t, Stale) // the 304 is about some other version
		return
	}
	c.stats.Revalidated++
	if !c.overtaken(t.request) {
		c.refresh(t.hit.stored, t.request, response.Header, true)
	}
	c.settled(t.request)
	t.hit.object, _ = t.hit.refreshed(t.request, response.Header, c.now)
	t.fetched = false
	own := http.Header{}
	for _, name := range []string{"Set-Cookie", "Set-Cookie2"} { // they were sent to this very client
		if values := response.Header[name]; len(values) > 0 {
			own[name] = values
		}
	}
	p.start(t, own)
	if response.Close && p.fetching() {
		p.closes = true
	} else if response.Close && !p.uploading() {
		p.hangUp()
	}
}

func (p *proxy) relayBody() {
	in := p.origin.in
	n, content, err := p.parsers[edge.Origin].readBody(in)
	p.origin.consume(n)
	if err != nil {
		p.relayRaw(in[:n])
		return
	}
	p.client.write(in[:n])
	p.afterContent(content)
}

func (p *proxy) afterContent(content []byte) {
	parser := &p.parsers[edge.Origin]
	if p.sink != nil {
		p.sink = feed(p.sink, content, parser)
	}
	if parser.place == inHead {
		p.endTurn()
	}
}

// relayRaw is for a response whose end cannot be told. No hit can follow it, so one that waits means a reset.
func (p *proxy) relayRaw(data []byte) {
	if p.opening != nil || slices.ContainsFunc(p.turns, func(t *turn) bool { return t.hit != nil }) {
		p.giveUp()
		return
	}
	p.drop()
	requests := &p.parsers[edge.Client]
	var begun []byte
	if requests.place == inHead {
		begun = requests.text
	}
	*requests = parser{}
	p.parsers[edge.Origin] = parser{}
	p.passRaw(begun)
	p.client.write(data)
}
