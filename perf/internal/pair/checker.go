package pair

import (
	"bytes"
	"slices"
)

// A Checker compares the frames that arrive at one site with those sent from the
// other, on a path that may lose but does not reorder. The zero Checker is ready.
type Checker struct {
	Wrong uint64 // frames that arrived and had not been sent, or not in that order

	underWay [][]byte
	first    int
	lost     uint64
	pool     pool
}

// Sent keeps a copy of frame until it, or one sent after it, arrives.
func (c *Checker) Sent(frame []byte) {
	if c.first > len(c.underWay)/2 {
		c.underWay, c.first = slices.Delete(c.underWay, 0, c.first), 0
	}
	c.underWay = append(c.underWay, c.pool.copyOf(frame))
}

// Unsend counts the last frame that was Sent as lost.
func (c *Checker) Unsend() {
	last := len(c.underWay) - 1
	c.pool.free(c.underWay[last])
	c.underWay = c.underWay[:last]
	c.lost++
}

// Arrived compares a frame with those under way.
func (c *Checker) Arrived(frame []byte) {
	skipped := slices.IndexFunc(c.underWay[c.first:], func(sent []byte) bool { return bytes.Equal(sent, frame) })
	if skipped < 0 {
		c.Wrong++
		return
	}
	c.pool = append(c.pool, c.underWay[c.first:][:skipped+1]...)
	c.first, c.lost = c.first+skipped+1, c.lost+uint64(skipped)
}

// Missing returns how many frames have been sent and have not arrived.
func (c *Checker) Missing() uint64 { return c.lost + uint64(len(c.underWay)-c.first) }
