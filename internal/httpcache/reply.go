package httpcache

import (
	"fmt"
	"net/http"
	"slices"
	"time"

	"refrain/internal/httpcache/intercept"
)

// mostReserved is how far ahead of its reads a hit asks for room.
const mostReserved = 2 << 20

// reply goes on with the first exchange, and reports whether it could.
func (p *proxy) reply() bool {
	if len(p.exchanges) == 0 || p.client.full() {
		return false
	}
	x := p.exchanges[0]
	switch {
	case x.fetched:
		return p.relay(x)
	case !x.started && p.cache.stalled():
		p.cache.asked(x.request)
		p.missAfterAll(x, Busy)
	case !x.started:
		p.start(x, nil)
	case x.from == x.to:
		p.endExchange()
	default:
		p.read(x)
		return false
	}
	return true
}

func (p *proxy) start(x *exchange, own http.Header) {
	var head []byte
	head, x.from, x.to = x.hit.answer(x.request, own, p.cache.now)
	x.started = true
	p.client.write(head)
	stats := &p.cache.stats
	stats.Hits++
	if x.hit.stored == (ref{}) {
		stats.NeighbourHits++
	}
}

// read asks the hit for as much as the client has room for, so that a slow client holds no memory here.
func (p *proxy) read(x *exchange) {
	left := int(min(x.to-x.from, mostReserved))
	if p.reading != nil {
		return
	}
	p.client.reserve(left)
	n := min(p.client.granted, left, mostRead)
	if n == 0 {
		return
	}
	p.reading, p.readBy = x, p.cache.now.Add(readTimeout)
	p.cache.waiting[p] = struct{}{}
	x.hit.read(x.from, n, func(data []byte, err error) {
		if p.reading != x {
			return
		}
		p.reading = nil
		if err != nil {
			p.resume(x)
		} else {
			x.from += int64(len(data))
			p.cache.stats.ServedBytes += uint64(len(data))
			p.client.write(data)
		}
		p.advance()
		p.account()
	})
}

// resume asks the origin for the rest of a hit that has failed. If that cannot be done, the client gets a reset.
func (p *proxy) resume(x *exchange) {
	p.reading = nil
	validator := x.hit.strongValidator()
	if validator == "" || x.hit.Status != http.StatusOK {
		p.giveUp()
		return
	}
	fields := fmt.Sprintf("Range: bytes=%d-%d\r\nIf-Range: %s\r\n", x.from, x.to-1, validator)
	p.askFirst(withFields(x.head, fields, "Range", "If-Range", "If-None-Match", "If-Modified-Since"))
}

func (p *proxy) missAfterAll(x *exchange, why Miss) {
	p.cache.stats.Misses[why]++
	x.hit.close()
	x.hit, x.fetched = nil, true
	p.askFirst(x.head)
}

func (p *proxy) endExchange() {
	if h := p.exchanges[0].hit; h != nil {
		h.close()
	}
	p.exchanges[0], p.exchanges = nil, p.exchanges[1:]
	if p.closes {
		p.closeClient()
	}
}

// relay passes on what the origin has sent, and reports whether there was anything.
func (p *proxy) relay(x *exchange) bool {
	in, parser := p.origin.in, &p.parsers[intercept.Origin]
	switch {
	case len(in) == 0 && p.origin.failed && !p.origin.ended:
		p.breakOff()
	case len(in) == 0 && p.origin.ended:
		if parser.place == inHead && !x.started {
			p.client.write(parser.text)
		}
		p.closeClient()
	case len(in) == 0:
		return false
	case x.request == nil:
		p.client.write(in)
		p.origin.consume(len(in))
	case parser.place == inHead:
		n, head, err := parser.readHead(in)
		p.origin.consume(n)
		if head != nil {
			p.relayHead(x, head, err)
		}
	default:
		p.relayBody()
	}
	return true
}

func (p *proxy) relayHead(x *exchange, head []byte, err error) {
	var response *http.Response
	if err == nil {
		response, err = parseResponse(head, x.request)
	}
	parser := &p.parsers[intercept.Origin]
	switch {
	case x.started:
		if err != nil || !continues(x, response) {
			p.giveUp()
			return
		}
		parser.expectResponse(response)
	case err != nil:
		p.relayRaw(head)
	case response.StatusCode < http.StatusOK:
		p.client.write(head)
	case x.hit != nil && response.StatusCode == http.StatusNotModified:
		p.revalidated(x, response)
	default:
		if x.hit != nil {
			p.cache.stats.Misses[Stale]++
		}
		x.started = true
		p.closes = response.Close
		p.sink = p.cache.answered(x.request, response)
		p.client.write(head)
		parser.expectResponse(response)
		p.afterContent(nil)
	}
}

// continues reports whether a response is just the rest of a hit.
func continues(x *exchange, response *http.Response) bool {
	header, stored := response.Header, x.hit.Header
	same := func(name string) bool { return header.Get(name) == stored.Get(name) }
	return response.StatusCode == http.StatusPartialContent && response.ContentLength == x.to-x.from &&
		header.Get("Content-Range") == contentRange(x.from, x.to, x.hit.Size) &&
		same("Content-Encoding") && (header.Get("Etag") == "" || same("Etag"))
}

func (p *proxy) revalidated(x *exchange, response *http.Response) {
	c := p.cache
	if tag := response.Header.Get("Etag"); tag != "" && weak(tag) != weak(x.hit.Header.Get("Etag")) {
		c.invalidate(keyOf(x.hit.URL), x.at.Add(-time.Nanosecond))
		p.missAfterAll(x, Stale) // the 304 is about some other version
		return
	}
	c.stats.Revalidated++
	if !c.overtaken(x.request) {
		c.refresh(x.hit.stored, x.request, response.Header, true)
	}
	c.settled(x.request)
	x.hit.object, _ = x.hit.refreshed(x.request, response.Header, c.now)
	x.fetched = false
	own := http.Header{}
	for _, name := range []string{"Set-Cookie", "Set-Cookie2"} { // they were sent to this very client
		if values := response.Header[name]; len(values) > 0 {
			own[name] = values
		}
	}
	p.start(x, own)
	if response.Close && p.fetching() {
		p.closes = true
	} else if response.Close && !p.uploading() {
		p.hangUp()
	}
}

func (p *proxy) relayBody() {
	in := p.origin.in
	n, content, err := p.parsers[intercept.Origin].readBody(in)
	p.origin.consume(n)
	if err != nil {
		p.relayRaw(in[:n])
		return
	}
	p.client.write(in[:n])
	p.afterContent(content)
}

func (p *proxy) afterContent(content []byte) {
	parser := &p.parsers[intercept.Origin]
	if p.sink != nil {
		p.sink = feed(p.sink, content, parser)
	}
	if parser.place == inHead {
		p.endExchange()
	}
}

// relayRaw is for a response whose end cannot be told. No hit can follow it, so one that waits means a reset.
func (p *proxy) relayRaw(data []byte) {
	if p.opening != nil || slices.ContainsFunc(p.exchanges, func(x *exchange) bool { return x.hit != nil }) {
		p.giveUp()
		return
	}
	p.drop()
	requests := &p.parsers[intercept.Client]
	var begun []byte
	if requests.place == inHead {
		begun = requests.text
	}
	*requests = parser{}
	p.parsers[intercept.Origin] = parser{}
	p.passRaw(begun)
	p.client.write(data)
}
