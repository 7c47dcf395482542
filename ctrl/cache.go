package ctrl

import (
	"encoding/json"
	"errors"
	"net/http"

	"refrain/dataplane"
)

// MaxListed is the most objects in one answer.
const MaxListed = 10_000

func cacheStatus(s *dataplane.CacheStats) *Cache {
	if s == nil {
		return nil
	}
	return &Cache{
		Objects: s.Objects, UsedBytes: s.Used, SizeBytes: s.Size,
		Hits: s.Hits, Revalidated: s.Revalidated, NeighbourHits: s.NeighbourHits, Misses: s.Misses, ServedBytes: s.ServedBytes,
		Stored: s.Stored, NotStored: s.NotStored, DiskErrors: s.DiskErrors, NeighbourFailures: s.NeighbourFailures,
		Connections: s.Connections, Unwatched: s.Unwatched, Evicted: s.Evicted, Invalidated: s.Invalidated,
	}
}

func (d *daemon) listCache(r *http.Request) (any, error) {
	found, err := d.end.ListCache(r.Context(), r.URL.Query().Get("prefix"), MaxListed)
	list := []Object{}
	for _, o := range found {
		list = append(list, Object{o.URL, o.Server, o.Status, o.Size, int64(o.Age.Seconds()), int64(o.Fresh.Seconds())})
	}
	return list, err
}

func (d *daemon) purgeCache(r *http.Request) (any, error) {
	var p purge
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields() // or a misspelt prefix would purge everything
	if err := decoder.Decode(&p); err != nil {
		return nil, errors.New(`the body must be {"prefix": "URL"}, or {} for all`)
	}
	n, err := d.end.PurgeCache(r.Context(), p.Prefix)
	return purged{n}, err
}

func writeCacheMetrics(metric func(name, help string) family, s *dataplane.CacheStats) {
	metric("cache_hits_total", "Requests answered with a stored body.").count(s.Hits)
	metric("cache_revalidated_total", "Hits for which the origin was asked, and said 304.").count(s.Revalidated)
	metric("cache_neighbour_hits_total", "Hits that came from a neighbour.").count(s.NeighbourHits)
	metric("cache_neighbour_failures_total", "Times that a neighbour was asked in vain.").count(s.NeighbourFailures)
	metric("cache_misses_total", "Requests that were left to the origin, by reason.").byReason(s.Misses)
	metric("cache_served_bytes_total", "Bytes of bodies that the cache has sent.").count(s.ServedBytes)
	metric("cache_stored_total", "Responses stored.").count(s.Stored)
	metric("cache_not_stored_total", "Responses that were not stored for want of room or time.").count(s.NotStored)
	metric("cache_invalidated_total", "Objects removed because their URL has changed at the origin.").count(s.Invalidated)
	metric("cache_disk_errors_total", "Failed reads and writes, and damaged objects.").count(s.DiskErrors)
	metric("cache_objects", "Objects in the cache.").set(float64(s.Objects))
	metric("cache_used_bytes", "Bytes that the cache's objects take on the disk.").set(float64(s.Used))
	metric("cache_size_bytes", "The setting cache-size.").set(float64(s.Size))
	metric("cache_connections", "Connections that the cache is watching or serving.").set(float64(s.Connections))
	metric("cache_unwatched_connections_total", "Connections that passed the cache unseen, for want of room.").count(s.Unwatched)
	metric("cache_evicted_connections_total", "Dead handshakes and idle connections that have given way to new ones.").count(s.Evicted)
}
