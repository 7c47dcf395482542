package httpcache

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"refrain/internal/httpcache/intercept"
)

// An offer is the digests that neighbours fetch.
type offer struct {
	mutex   sync.Mutex
	changes uint64
	at      time.Time
	body    []byte
	version string
}

const maxCallers = 256

func (p *peers) serve(listener net.Listener, config *tls.Config) {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /v1/names", p.serveNames)
	routes.HandleFunc("POST /v1/object", p.serveObject)
	routes.HandleFunc("POST /v1/changes", p.serveChanges)
	p.server = &http.Server{
		Handler: routes, ReadTimeout: 5 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 4 << 10,
		ErrorLog: log.New(io.Discard, "", 0), // strangers must not fill the log
	}
	p.running.Go(func() { _ = p.server.Serve(tls.NewListener(netutil.LimitListener(listener, maxCallers), config)) })
}

func (p *peers) serveNames(w http.ResponseWriter, r *http.Request) {
	body, version := p.digests()
	if r.URL.Query().Get("known") == version {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	w.Header().Set("Etag", version)
	writeWithin(w, body)
}

// writeWithin reports whether the neighbour has taken the bytes in good time.
func writeWithin(w http.ResponseWriter, data []byte) bool {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Minute)) // every connection has deadlines
	_, err := w.Write(data)
	return err == nil
}

// digests lists the names here and one hop on. The list is made anew at most once in a poll.
func (p *peers) digests() (body []byte, version string) {
	c, o := p.cache, &p.offer
	o.mutex.Lock()
	defer o.mutex.Unlock()
	c.lock()
	if o.body != nil && (o.changes == c.changes || c.now.Sub(o.at).Abs() < pollEvery/2) {
		c.unlock()
		return o.body, o.version
	}
	o.changes, o.at = c.changes, c.now
	names := make([]intercept.Name, 0, c.index.count)
	now := unixSeconds(c.now)
	for e := c.index.newest; e != nil; e = e.older {
		if e.stated && e.expires > now {
			names = append(names, e.name)
		}
	}
	var theirs []intercept.Digest
	for _, l := range p.known {
		theirs = append(theirs, l[0])
	}
	c.unlock()

	own := intercept.NewDigest(len(names))
	for _, name := range names {
		own.Add(name)
	}
	o.body = appendSized(appendSized(nil, own), intercept.Union(theirs...))
	o.version = fmt.Sprintf(`"%x"`, sha256.Sum256(o.body))
	return o.body, o.version
}

// serveObject takes the hops that are left, the server and a request's head. It gives the object and all of its body.
func (p *peers) serveObject(w http.ResponseWriter, call *http.Request) {
	const start = 1 + len(intercept.Server{})
	question, _ := io.ReadAll(io.LimitReader(call.Body, int64(start+maxHead))) // what is cut short does not parse
	var h *hit
	if len(question) > start && bytes.HasSuffix(question[start:], []byte("\r\n\r\n")) {
		s := &server{Server: intercept.Server(question[1:])}
		if r, err := parseRequest(question[start:], s, p.cache.options.Now()); err == nil {
			h = p.find(call.Context(), r, int(question[0]))
		}
	}
	if h == nil {
		http.NotFound(w, call)
		return
	}
	defer p.cache.locked(h.close)
	ok := writeWithin(w, appendSized(nil, h.encode()))
	for at := int64(0); ok && at < h.Size; {
		parts := make(chan []byte, 1)
		p.cache.locked(func() {
			h.read(at, int(min(h.Size-at, mostRead/4)), func(data []byte, _ error) { parts <- bytes.Clone(data) })
		})
		var part []byte
		select {
		case part = <-parts:
		case <-call.Context().Done():
		}
		at += int64(len(part))
		ok = len(part) > 0 && writeWithin(w, part)
	}
}

// find returns a fresh object for a neighbour's request, or nil.
func (p *peers) find(ctx context.Context, r *request, hops int) *hit {
	c, found := p.cache, make(chan *hit, 1)
	abandoned := false
	take := func(h *hit) {
		if h != nil && (abandoned || c.isPurged(h) || !h.suits(r) || !r.takes(h.Born, h.expires(), c.now)) {
			h.close()
			h = nil
		}
		found <- h
	}
	c.locked(func() {
		plan := c.plan(r)
		neighbour, _ := p.choose(r.name, 1)
		switch {
		case plan.entry != nil && c.quick(r):
			c.open(plan.entry, r, take)
		case plan.nearby && hops == mostHops && neighbour >= 0:
			p.openWithin(1, r, take)
		default:
			take(nil)
		}
	})
	select {
	case h := <-found:
		return h
	case <-ctx.Done():
	}
	c.locked(func() {
		abandoned = true
		if len(found) > 0 {
			take(<-found)
		}
	})
	return nil
}

func (c *Cache) locked(job func()) {
	c.lock()
	defer c.unlock()
	job()
}
