package httpcache

import (
	"bytes"
	"slices"
	"time"

	"refrain/internal/httpcache/intercept"
)

const (
	maxExchanges = 32
	// A hit that has given nothing for this long is left to the origin, and sooner if the disk does not move at all.
	openTimeout, readTimeout = 500 * time.Millisecond, 2 * time.Second
	nearbyTimeout            = time.Second
	idleTimeout              = time.Minute
)

// An exchange is a request whose response the client has yet to get.
type exchange struct {
	*request        // nil once the connection has stopped being HTTP
	hit      *hit   // if the body may come from here
	fetched  bool   // the origin has been asked, and has not yet said all
	sent     []byte // to ask it
	started  bool   // the head has been sent
	from, to int64
}

// A proxy serves a proxied connection: hits itself, and the rest by a new connection to the origin.
// This file takes the requests, and reply.go gives the responses in their order.
type proxy struct {
	*conn
	client, origin pipe
	connected      bool
	parsers        [2]parser
	exchanges      []*exchange
	sink           sink

	opening  *request // whose object is being opened
	miss     Miss     // if that fails
	reading  *exchange
	deadline time.Time // for that
	openBy   time.Time // however busy the disk has been
	beat     uint64    // the disk's, when it last moved
	readBy   time.Time
	active   time.Time

	raw     bool // all further bytes from the client are passed on unread
	last    bool // no further request is taken
	over    bool
	closes  bool // after the first exchange
	uploads bool // the origin has been sent more than requests' heads
	resets  bool // the client, after what it has been written
	resetBy time.Time
}

func newProxy(c *conn) *proxy {
	return &proxy{conn: c, client: pipe{conn: c, side: intercept.Client}, origin: pipe{conn: c, side: intercept.Origin}}
}

func (p *proxy) take(m *intercept.Message) {
	if m.Side == intercept.Client {
		p.client.take(m)
	} else if p.connected {
		p.origin.take(m)
	}
	p.advance()
}

// advance does all that can be done now.
func (p *proxy) advance() {
	p.active = p.cache.now
	for !p.over && (p.takeRequest() || p.reply()) { //nolint:revive // the conditions do the work
	}
	if p.over {
		return
	}
	if p.connected && !p.fetching() && (len(p.origin.in) > 0 || p.origin.ended || p.origin.failed) {
		p.originIsDone()
	}
	if p.client.ended && len(p.client.in) == 0 && p.opening == nil {
		p.last, p.origin.closing = true, true
	}
	if p.last && len(p.exchanges) == 0 && p.opening == nil && !p.resets {
		p.client.closing = true
	}
	p.client.flush(!p.origin.full())
	if p.connected {
		p.origin.flush(!p.client.full())
	}
	p.finish()
}

func (p *proxy) fetching() bool {
	return slices.ContainsFunc(p.exchanges, func(x *exchange) bool { return x.fetched })
}

func (p *proxy) forward(data []byte) {
	if !p.connected {
		p.connected = true
		p.origin = pipe{conn: p.conn, side: intercept.Origin, number: p.origin.number + 1}
		p.parsers[intercept.Origin] = parser{}
		p.origin.send(intercept.Dial, 0, nil)
	}
	p.origin.write(data)
}

func (p *proxy) hangUp() {
	p.origin.send(intercept.Abort, 0, nil)
	p.connected, p.origin = false, pipe{number: p.origin.number}
	p.uploads = false
}

// takeRequest reads on in what the client has sent, and reports whether it could.
func (p *proxy) takeRequest() bool {
	in, parser := p.client.in, &p.parsers[intercept.Client]
	switch {
	case len(in) == 0 || p.opening != nil || p.origin.full() || p.resets:
		return false
	case p.raw:
		p.forward(in)
		p.client.consume(len(in))
	case p.last && parser.place == inHead: // the client knows that a request without a response was not taken
		p.client.consume(len(in))
	case parser.place != inHead:
		n, _, err := parser.readBody(in)
		p.forward(in[:n])
		p.uploads = true
		p.client.consume(n)
		if err != nil {
			p.passRaw(nil)
		}
	case len(p.exchanges) == maxExchanges:
		return false
	default:
		n, head, err := parser.readHead(in)
		p.client.consume(n)
		if err != nil {
			p.passRaw(head)
		} else if head != nil {
			p.dispatch(head)
		}
	}
	return true
}

// passRaw leaves the connection alone from here on, as far as a proxied one can be.
func (p *proxy) passRaw(data []byte) {
	p.raw = true
	p.exchanges = append(p.exchanges, &exchange{fetched: true})
	p.forward(data)
	p.uploads = true
}

func (p *proxy) dispatch(head []byte) {
	c := p.cache
	r, err := parseRequest(head, &p.server, c.now)
	if err == nil && r.bindsConnection() {
		c.unanswered(r)
	}
	if err != nil || r.bindsConnection() {
		p.passRaw(head)
		return
	}
	p.parsers[intercept.Client].expectRequest(r)
	p.last = r.Close
	plan := c.plan(r)
	changes := slices.ContainsFunc(p.exchanges, func(x *exchange) bool { return !x.safe() })
	switch {
	case changes || !c.canOpen() || plan.entry == nil && !plan.nearby:
		p.fetch(r, plan.miss)
	case !plan.nearby && c.laneOf(r.name).recentMean(c.now) > r.server.patience():
		c.noteSlow()
		p.fetch(r, Busy)
	case plan.nearby:
		c.peers.open(r, p.await(r, plan.miss, nearbyTimeout))
	default:
		c.open(plan.entry, r, p.await(r, plan.miss, r.server.patience()))
		p.openBy, p.beat = c.now.Add(openTimeout), c.laneOf(r.name).beat.Load()
	}
}

func (p *proxy) fetch(r *request, why Miss) {
	p.cache.stats.Misses[why]++
	p.cache.asked(r)
	p.ask(&exchange{request: r}, r.head)
}

// ask adds an exchange for which the origin is sent a request.
func (p *proxy) ask(x *exchange, head []byte) {
	x.fetched, x.sent = true, head
	p.exchanges = append(p.exchanges, x)
	p.forward(head)
}

// askFirst has the origin answer the first exchange after all. Later requests that it has been sent are sent
// again behind that one, on a new connection. If they cannot be, the client gets a reset.
func (p *proxy) askFirst(head []byte) {
	if slices.ContainsFunc(p.exchanges, func(x *exchange) bool { return x.request == nil || !x.safe() }) {
		p.giveUp()
		return
	}
	if p.connected {
		p.hangUp()
	}
	p.exchanges[0].fetched, p.exchanges[0].sent = true, head
	for _, x := range p.exchanges {
		if x.fetched {
			p.forward(x.sent)
		}
	}
}

// await returns what takes a request's object, unless that comes too late.
func (p *proxy) await(r *request, miss Miss, timeout time.Duration) func(*hit) {
	p.opening, p.miss = r, miss
	p.deadline, p.openBy = p.cache.now.Add(timeout), time.Time{}
	p.cache.waiting[p] = struct{}{}
	return func(h *hit) {
		if p.opening == r && !p.over {
			p.opened(h)
			p.account()
		} else if h != nil {
			h.close()
		}
	}
}

func (p *proxy) opened(h *hit) {
	c, r := p.cache, p.opening
	p.opening = nil
	defer p.advance()
	switch {
	case h == nil:
		p.fetch(r, p.miss)
	case c.isPurged(h):
		h.close()
		p.fetch(r, Absent)
	case h.suits(r) && r.takes(h.Born, h.expires(), c.now):
		p.exchanges = append(p.exchanges, &exchange{request: r, hit: h})
	case h.suits(r) && h.stored != ref{} && h.validators() != "" && !r.conditional():
		c.asked(r)
		p.ask(&exchange{request: r, hit: h}, withFields(r.head, h.validators()))
	default:
		h.close()
		p.fetch(r, Stale)
	}
}

// withFields returns a head with more fields, and without those of the given names.
func withFields(head []byte, fields string, without ...string) (edited []byte) {
	for line := range bytes.Lines(head[:len(head)-len(crlf)]) {
		name, _, _ := bytes.Cut(line, []byte(":"))
		if !slices.ContainsFunc(without, func(w string) bool { return bytes.EqualFold(name, []byte(w)) }) {
			edited = append(edited, line...)
		}
	}
	return append(append(edited, fields...), crlf...)
}

// expire gives up on a source that is too slow. It reports whether there is still one to wait for.
func (p *proxy) expire() bool {
	now := p.cache.now
	if p.opening != nil && !p.openBy.IsZero() {
		p.watchDisk()
	}
	if p.opening != nil && now.After(p.deadline) {
		p.opened(nil)
	}
	if p.resets && !p.over && now.After(p.resetBy) {
		p.giveUp()
	}
	if p.reading != nil && !p.over && now.After(p.readBy) {
		p.resume(p.reading)
		p.advance()
	}
	p.account()
	return !p.over && (p.opening != nil || p.reading != nil || p.resets)
}

// watchDisk gives an object more time to open while the disk moves.
func (p *proxy) watchDisk() {
	c, l := p.cache, p.cache.laneOf(p.opening.name)
	if beat := l.beat.Load(); beat != p.beat && c.now.Before(p.openBy) {
		p.beat, p.deadline = beat, c.now.Add(p.server.patience())
	}
	if c.now.After(p.deadline) {
		l.mean, l.ended = max(l.mean, 2*p.server.patience()), c.now
		p.miss = Busy
		c.noteSlow()
	}
}

func (p *proxy) closeIfIdle() {
	if len(p.exchanges) == 0 && p.opening == nil && !p.last && p.cache.now.Sub(p.active) > idleTimeout {
		p.last = true
		p.advance()
	}
}

func (p *proxy) memory() int {
	n := p.client.memory() + p.origin.memory() + cap(p.parsers[0].text) + cap(p.parsers[1].text)
	for _, x := range p.exchanges {
		if x.request != nil {
			n += x.memory()
		}
		if x.hit != nil {
			n += 1024 + 128*len(x.hit.Header) + x.hit.headerSize()
		}
	}
	return n
}

// drop ends all exchanges, whatever has become of them.
func (p *proxy) drop() {
	if p.sink != nil {
		p.sink.finish(false)
	}
	for _, x := range p.exchanges {
		if x.hit != nil {
			x.hit.close()
		}
		if x.fetched && !x.started && x.request != nil {
			p.cache.unanswered(x.request)
		}
	}
	p.sink, p.exchanges = nil, nil
	p.opening, p.reading = nil, nil
}

func (p *proxy) close() {
	p.drop()
	p.over = true
}
