package dataplane

import (
	"context"
	"errors"
	"time"

	"refrain/internal/httpcache"
	"refrain/internal/mem"
	"refrain/internal/objects"
	"refrain/internal/settings"
	"refrain/internal/tcp"
	"refrain/workers"
)

// These are shared out among the workers.
const (
	cacheConnections = 1 << 14
	cacheMemory      = settings.CacheMemory
)

// An httpCache is a node's cache, and the thread on which it hears from the workers.
type httpCache struct {
	*httpcache.Cache
	loop   *workers.Loop
	ports  *tcp.Ports
	memory *mem.Region
}

// openCache returns nil if cache-dir is not set.
func openCache(config *Config, clock func() time.Time) (_ *httpCache, err error) {
	s := &config.Settings
	if s.CacheDir == "" {
		return nil, nil
	}
	c := &httpCache{ports: portSet(s.CachePorts)}
	if c.loop, err = workers.NewLoop(workers.Options{Origin: config.Origin}); err != nil {
		return nil, err
	}
	if c.memory, err = mem.Map(cacheMemory); err != nil {
		c.loop.Close()
		return nil, err
	}
	options := httpcache.Options{
		Dir: s.CacheDir, Size: int64(s.CacheSize), Radius: s.CacheRadius,
		Now: clock, Stepped: config.Stepped, Stalled: config.Probe.DiskStalled,
	}
	if c.Cache, err = httpcache.Open(options); err != nil {
		c.loop.Close()
		c.memory.Free()
		return nil, err
	}
	return c, nil
}

func (c *httpCache) step(now time.Duration) (busy bool, due time.Duration) {
	busy, within := c.Step()
	return busy, now + within
}

// close comes after the workers have stopped, and before their loops are closed.
func (c *httpCache) close() {
	c.loop.Stop()
	c.Close()
	c.loop.Close()
	c.memory.Free()
}

// CacheStats describe the HTTP cache.
type CacheStats struct {
	Objects     int
	Used, Size  int64
	Connections int    // that are watched or proxied
	Unwatched   uint64 // connections that passed unseen, for want of room
	Evicted     uint64 // dead handshakes and idle connections that have given way to new ones

	Hits, Revalidated                uint64
	NeighbourHits, NeighbourFailures uint64
	Misses                           map[string]uint64 // by reason
	ServedBytes                      uint64
	Invalidated                      uint64 // objects that a change has made obsolete
	Stored, NotStored, DiskErrors    uint64
	Warnings                         []string
}

func (c *httpCache) stats() *CacheStats {
	s := c.Stats()
	misses := map[string]uint64{}
	for reason, n := range s.Misses {
		misses[httpcache.Miss(reason).String()] = n
	}
	return &CacheStats{
		Objects: s.Objects, Used: s.Used, Size: s.Size,
		Hits: s.Hits, Revalidated: s.Revalidated, NeighbourHits: s.NeighbourHits, NeighbourFailures: s.NeighbourFailures,
		Misses: misses, ServedBytes: s.ServedBytes,
		Invalidated: s.Invalidated, Stored: s.Stored, NotStored: s.NotStored, DiskErrors: s.DiskErrors, Warnings: s.Warnings,
	}
}

// A CachedObject is a stored response.
type CachedObject = objects.Listing

var errNoCache = errors.New("there is no cache: set cache-dir and restart refrain")

// ListCache returns at most limit objects whose URLs start with prefix, the most recently used first.
func (e *End) ListCache(ctx context.Context, prefix string, limit int) ([]CachedObject, error) {
	if e.cache == nil {
		return nil, errNoCache
	}
	return e.cache.List(ctx, prefix, limit)
}

// PurgeCache removes the objects whose URLs start with prefix, and returns how many there were.
func (e *End) PurgeCache(ctx context.Context, prefix string) (int, error) {
	if e.cache == nil {
		return 0, errNoCache
	}
	return e.cache.Purge(ctx, prefix)
}
