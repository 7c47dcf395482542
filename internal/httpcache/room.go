package httpcache

import (
	"errors"
	"syscall"
	"time"

	"refrain/internal/httpcache/intercept"
)

// A disk may have less room than cache-size. The cache then evicts as if it were that much smaller.

const (
	unlimited    = 1 << 60
	measureEvery = time.Second
	// pauseAfterError is for how long nothing is stored once a write has failed.
	pauseAfterError = 5 * time.Second
)

// measureRoom asks the disk, while objects are coming or it is short of room.
func (c *Cache) measureRoom() {
	wanted := c.changes != c.measuredChanges || len(c.fills) > 0 || c.index.capacity < c.options.Size
	if !wanted || !c.loaded || c.measuring || c.now.Sub(c.measuredAt).Abs() < measureEvery || c.removing() {
		return
	}
	c.measuring, c.measuredChanges = true, c.changes
	c.submit(intercept.Name{}, func([]byte) func() {
		free := freeBytes(c.dir)
		return func() {
			c.measuring, c.measuredAt = false, c.now
			if !c.removing() {
				c.fitTo(free)
			}
		}
	})
}

// fitTo leaves some of the disk's free bytes to others, and for what comes before the next measurement.
func (c *Cache) fitTo(free int64) {
	const mostSpared = 256 << 20
	room := max(c.index.used-int64(c.writing), 0) + free
	c.resize(room - min(room/16, mostSpared))
}

func (c *Cache) resize(capacity int64) {
	c.index.capacity = min(capacity, c.options.Size)
	c.index.reserve(0)
}

// writeFailed makes room if that was lacking, as under a quota, which no measurement shows.
func (c *Cache) writeFailed(err error) {
	c.pausedUntil = c.now.Add(pauseAfterError)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		c.resize(c.index.used - c.index.used/8)
		c.pausedUntil, c.measuredAt = c.now.Add(measureEvery/10), c.now
	}
}

func (c *Cache) noteNotStored(size int64) {
	c.stats.NotStored++
	if size > c.largest() && size <= c.options.Size/2 {
		c.crampedAt = c.now
	}
}

// cramped reports whether the disk's room has lately cost objects.
func (c *Cache) cramped() bool {
	x := &c.index
	return x.capacity < c.options.Size && (x.used >= x.capacity/4*3 || c.now.Sub(c.crampedAt) < time.Minute)
}
