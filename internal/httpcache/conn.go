package httpcache

import (
	"refrain/internal/httpcache/intercept"
	"refrain/internal/tcp"
	"refrain/workers"
)

// maxMemory bounds what all connections hold here: heads, segments ahead of a gap, and bytes between origin and client.
// Beyond watchMemory, watched connections are left alone, none is proxied, and proxied ones read in small steps.
const maxMemory, watchMemory = 192 << 20, 64 << 20

// A Link is the rings between the cache and one worker's Interceptor.
type Link struct {
	Events, Commands *workers.Ring
	Wake             func() // the worker

	conns   map[uint64]*conn
	backlog [][]byte // commands that have found no room; their data is bounded by the Interceptor's grants
}

const ringSize = 4 << 20

// NewLink adds a worker. It must come before Step.
func (c *Cache) NewLink(wake func()) *Link {
	l := &Link{Wake: wake, conns: map[uint64]*conn{}}
	l.Events, l.Commands = workers.NewRing(ringSize, intercept.MaxMessage), workers.NewRing(ringSize/2, intercept.MaxMessage)
	c.mutex.Lock() // the disk's threads run already
	defer c.mutex.Unlock()
	c.links = append(c.links, l)
	return l
}

func (l *Link) send(m *intercept.Message) {
	if len(l.backlog) > 0 || !l.Commands.Fits(1) {
		l.backlog = append(l.backlog, m.Append(nil))
		return
	}
	l.Commands.Send(len(m.Append(l.Commands.Buffer()[:0])))
}

func (l *Link) flush() {
	for len(l.backlog) > 0 && l.Commands.Fits(1) {
		l.Commands.Send(copy(l.Commands.Buffer(), l.backlog[0]))
		l.backlog[0], l.backlog = nil, l.backlog[1:]
	}
	if l.Commands.Flush() {
		l.Wake()
	}
}

// A conn is a connection that an Interceptor has told of. It is watched until it is proxied, and then has a proxy.
type conn struct {
	cache   *Cache
	link    *Link
	id      uint64
	server  server
	watcher *watcher
	proxy   *proxy
	memory  int

	question uint32
	pending  bool // the question, until the responses under way are whole
}

func (c *conn) send(m intercept.Message) {
	m.Conn = c.id
	c.link.send(&m)
}

func (c *Cache) take(l *Link, m intercept.Message) {
	if m.Kind == intercept.Opened {
		opened := &conn{cache: c, link: l, id: m.Conn, server: server(intercept.ReadAbout(m.Data))}
		opened.watcher = newWatcher(&opened.server, c, m.A, m.B)
		l.conns[m.Conn] = opened
	}
	if conn := l.conns[m.Conn]; conn != nil {
		conn.take(&m)
		conn.account()
	}
}

func (c *conn) take(m *intercept.Message) {
	switch {
	case m.Kind == intercept.Closed:
		c.close()
	case c.proxy != nil:
		c.proxy.take(m)
	case m.Kind == intercept.Copied:
		c.watch(m.Side, m.Data)
	case m.Kind == intercept.Asked:
		c.consider(m)
	case m.Kind == intercept.Proxied:
		c.watcher.close()
		c.watcher, c.proxy = nil, newProxy(c)
		c.proxy.advance()
	}
}

func (c *conn) watch(side intercept.Side, frame []byte) {
	w := c.watcher
	var s tcp.Segment
	if !s.Parse(frame) || !s.Sound() { // the host will drop it too
		return
	}
	w.add(side, &s, c.cache.now)
	if w.lost {
		c.giveUp()
		return
	}
	if w.skips {
		c.send(intercept.Message{Kind: intercept.Skip, A: w.streams[intercept.Origin].next})
		w.skips = false
	}
	c.pending = c.pending && side == intercept.Origin
	c.takeOverIfSettled()
}

// consider answers a question about the requests in a held segment.
func (c *conn) consider(m *intercept.Message) {
	c.question = m.B
	c.pending = c.watcher.before(m.A) && c.cache.worthTakingOver(&c.server, m.Data)
	switch {
	case !c.pending:
		c.send(intercept.Message{Kind: intercept.Release, B: c.question})
	case !c.watcher.settled():
		c.send(intercept.Message{Kind: intercept.Wait, B: c.question})
	}
	c.takeOverIfSettled()
}

func (c *conn) takeOverIfSettled() {
	if !c.pending || !c.watcher.settled() {
		return
	}
	c.pending = false
	kind := intercept.TakeOver
	if c.watcher.closing {
		kind = intercept.Release
	}
	c.send(intercept.Message{Kind: kind, A: c.watcher.streams[intercept.Origin].next, B: c.question})
}

// account gives the connection up if it has taken memory that is not there.
func (c *conn) account() {
	memory := 0
	if c.watcher != nil {
		memory = c.watcher.memory()
	} else if c.proxy != nil {
		memory = c.proxy.memory()
	}
	grown := memory - c.memory
	c.memory = memory
	c.cache.memory += grown
	limit := maxMemory
	if c.watcher != nil {
		limit = watchMemory
	}
	if grown > 0 && c.cache.memory > limit {
		c.giveUp()
	}
}

// giveUp leaves a watched connection alone, and resets a proxied one.
func (c *conn) giveUp() {
	c.send(intercept.Message{Kind: intercept.Ignore})
	c.close()
}

func (c *conn) close() {
	if c.watcher != nil {
		c.watcher.close()
	}
	if c.proxy != nil {
		c.proxy.close()
	}
	c.watcher, c.proxy = nil, nil
	c.cache.memory -= c.memory
	c.memory = 0
	delete(c.link.conns, c.id)
}
