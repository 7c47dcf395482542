package httpcache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"refrain/internal/httpcache/intercept"
)

const (
	// mostHops is how far a request is passed.
	mostHops   = 2
	pollEvery  = time.Second
	maxFetches = 64 // from neighbours at once
	maxAbsent  = 4096
	// A neighbour that has been too slow, or has broken off, is left alone for this long.
	shunFor = 10 * time.Second
)

// A Lookaround is the names that a neighbour has itself, and those that its own neighbours have.
type Lookaround [mostHops]intercept.Digest

// Nearest returns the neighbour from which a name is fewest hops away, or -1, and how many hops that is from here.
func Nearest(neighbours []Lookaround, name intercept.Name, maxHops int) (neighbour, hops int) {
	for hop := range maxHops {
		for i := range neighbours {
			if neighbours[i][hop].Has(name) {
				return i, hop + 1
			}
		}
	}
	return -1, 0
}

// peers is a cache's dealings with its neighbours. What changes is under the cache's lock.
type peers struct {
	cache     *Cache
	addresses []string
	client    *http.Client
	server    *http.Server
	ctx       context.Context
	stop      context.CancelFunc
	running   sync.WaitGroup

	known    []Lookaround
	errors   []error
	shunned  []time.Time // until
	fetches  int
	absent   map[intercept.Name]time.Time // when it was last asked for in vain
	instance uint64                       // tells this run's log of changes from the last
	news     []chan struct{}              // for each neighbour: the log has grown
	offer    offer
}

// Join lets the neighbours at the given addresses be asked, and answers those that call the listener, if there is one.
func (c *Cache) Join(key [32]byte, listener net.Listener, addresses []string) error {
	config, err := trustKeyHolders(key)
	if err != nil {
		return err
	}
	p := &peers{cache: c, addresses: addresses, absent: map[intercept.Name]time.Time{}, instance: rand.Uint64()}
	for range addresses {
		p.news = append(p.news, make(chan struct{}, 1))
	}
	p.known = make([]Lookaround, len(addresses))
	p.errors = make([]error, len(addresses))
	p.shunned = make([]time.Time, len(addresses))
	p.ctx, p.stop = context.WithCancel(context.Background())
	const connectTimeout = 5 * time.Second
	p.client = &http.Client{Transport: &http.Transport{
		DialContext:         (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSClientConfig:     config,
		TLSHandshakeTimeout: connectTimeout,
		MaxIdleConnsPerHost: 8,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}}
	c.lock()
	c.peers = p
	c.unlock()
	if listener != nil {
		p.serve(listener, config)
	}
	for i := range addresses {
		p.running.Go(func() { p.poll(i) })
		p.running.Go(func() { p.tradeChanges(i) })
	}
	return nil
}

func (p *peers) close() {
	p.stop()
	if p.server != nil {
		_ = p.server.Close() // the neighbours fall back on the origin
	}
	p.running.Wait()
	p.client.CloseIdleConnections()
}

func (p *peers) warnings() (list []string) {
	for i, err := range p.errors {
		if err != nil {
			list = append(list, fmt.Sprintf("The cache's neighbour %s cannot be asked: check its cache-listen, and that both have one key (%v).", p.addresses[i], err))
		}
	}
	return list
}

// poll keeps a neighbour's digests up to date. The larger they are, the less often they are fetched.
func (p *peers) poll(i int) {
	const bytesPerPoll = 64 << 10
	version := ""
	for {
		digests, fresh, err := p.fetchDigests(i, &version)
		if opError, ok := errors.AsType[*net.OpError](err); ok {
			err = opError.Err // the rest has a port that changes
		}
		c := p.cache
		c.lock()
		p.errors[i] = err
		fresh = fresh || err != nil && p.known[i][0] != nil
		if fresh {
			p.known[i] = digests
		}
		known := append([]Lookaround{}, p.known...)
		c.unlock()
		if fresh {
			p.publish(known)
		}
		select {
		case <-p.ctx.Done():
			return
		case <-time.After(pollEvery * time.Duration(1+(len(digests[0])+len(digests[1]))/bytesPerPoll)):
		}
	}
}

func (p *peers) publish(known []Lookaround) {
	var all []intercept.Digest
	for _, l := range known {
		all = append(all, l[:]...)
	}
	union := intercept.Union(all...)
	p.cache.lock()
	defer p.cache.unlock()
	p.cache.Names.Nearby.Store(&union)
	p.cache.changes++
}

func (p *peers) fetchDigests(i int, version *string) (digests Lookaround, fresh bool, err error) {
	ctx, cancel := context.WithTimeout(p.ctx, 20*time.Second)
	defer cancel()
	known := *version
	*version = ""
	response, err := p.call(ctx, i, http.MethodGet, "/v1/names?known="+known, nil)
	if err != nil {
		return digests, false, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified {
		*version = known
		return digests, false, nil
	}
	digests, err = readDigests(response.Body)
	if err == nil {
		*version = url.QueryEscape(response.Header.Get("Etag"))
	}
	return digests, err == nil, err
}

func readDigests(r io.Reader) (digests Lookaround, err error) {
	for hop := range digests {
		digests[hop], err = readSized(r, intercept.MaxDigest)
		if size := len(digests[hop]); err != nil || size&(size-1) != 0 {
			return Lookaround{}, errors.New("its list of names makes no sense")
		}
	}
	return digests, nil
}

func appendSized(dst, data []byte) []byte {
	return append(be.AppendUint32(dst, uint32(len(data))), data...)
}

func readSized(r io.Reader, limit uint32) ([]byte, error) {
	var size [4]byte
	if _, err := io.ReadFull(r, size[:]); err != nil || be.Uint32(size[:]) > limit {
		return nil, errDamaged
	}
	data := make([]byte, be.Uint32(size[:]))
	_, err := io.ReadFull(r, data)
	return data, err
}

func (p *peers) call(ctx context.Context, i int, method, path string, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, "https://"+p.addresses[i]+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := p.client.Do(request)
	if urlError, ok := errors.AsType[*url.Error](err); ok {
		err = urlError.Err
	}
	return response, err
}

func (p *peers) choose(name intercept.Name, maxHops int) (neighbour, hops int) {
	usable := append([]Lookaround{}, p.known...)
	for i, until := range p.shunned {
		if p.cache.now.Before(until) {
			usable[i] = Lookaround{}
		}
	}
	return Nearest(usable, name, maxHops)
}

func (p *peers) mayHave(r *request, now time.Time) bool {
	neighbour, _ := p.choose(r.name, mostHops)
	// A neighbour sends only whole objects, and is told no user's secrets.
	plain := !r.has("Range") && !r.authorized()
	return neighbour >= 0 && plain && p.fetches < maxFetches && now.Sub(p.absent[r.name]) > shunFor
}

// open is Cache.open, from the nearest neighbour that lists the name.
func (p *peers) open(r *request, then func(*hit)) { p.openWithin(mostHops, r, then) }

func (p *peers) openWithin(maxHops int, r *request, then func(*hit)) {
	c := p.cache
	neighbour, hops := p.choose(r.name, maxHops)
	ctx, cancel := context.WithCancel(p.ctx)
	remote := &remoteBody{peers: p, neighbour: neighbour, cancel: cancel}
	p.fetches++
	go func() {
		late := time.AfterFunc(nearbyTimeout, cancel)
		o, err := remote.fetch(ctx, r, hops)
		late.Stop()
		c.lock()
		defer c.unlock()
		if o != nil && o.suits(r) && !c.log.since(keyOf(o.URL), o.Born) {
			then(&hit{object: o, body: remote})
			return
		}
		remote.fail(err)
		remote.close()
		if len(p.absent) == maxAbsent {
			clear(p.absent)
		}
		p.absent[r.name] = c.now
		then(nil)
	}()
}

// A remoteBody is a neighbour's answer, as it comes.
type remoteBody struct {
	peers     *peers
	neighbour int
	cancel    context.CancelFunc
	stream    io.ReadCloser
	buffer    []byte
	closed    bool
}

// fetch returns no object, and no error, if the neighbour says that it has none.
func (b *remoteBody) fetch(ctx context.Context, r *request, hops int) (*object, error) {
	question := append(append([]byte{byte(hops)}, r.server.Server[:]...), withFields(r.head, "", "Cookie")...)
	response, err := b.peers.call(ctx, b.neighbour, http.MethodPost, "/v1/object", question)
	if err != nil {
		return nil, err
	}
	b.stream = response.Body
	context.AfterFunc(ctx, func() { _ = response.Body.Close() })
	if response.StatusCode == http.StatusNotFound {
		return nil, nil
	}
	text, err := readSized(b.stream, maxRecord)
	if err != nil {
		return nil, err
	}
	return decodeObject(text)
}

func (b *remoteBody) fail(err error) {
	c := b.peers.cache
	c.stats.NeighbourFailures++
	if err != nil {
		b.peers.shunned[b.neighbour] = c.now.Add(shunFor)
	}
}

func (b *remoteBody) read(_ int64, n int, then func([]byte, error)) {
	const size = 64 << 10
	if b.buffer == nil {
		b.buffer = make([]byte, size)
	}
	go func() {
		late := time.AfterFunc(readTimeout/2, b.cancel)
		got, err := io.ReadAtLeast(b.stream, b.buffer[:min(n, size)], 1)
		late.Stop()
		c := b.peers.cache
		c.lock()
		defer c.unlock()
		if err != nil && !b.closed {
			b.fail(err)
		}
		then(b.buffer[:got], err)
	}()
}

func (b *remoteBody) close() {
	b.closed = true
	b.peers.fetches--
	b.cancel()
}
