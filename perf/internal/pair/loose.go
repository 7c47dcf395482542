package pair

import (
	"hash/maphash"
	"time"
)

// longestTrip is more than a frame can be under way, repair included.
const longestTrip = time.Minute

// A LooseChecker is a Checker for frames that may overtake each other, as those of different flows do under repair.
type LooseChecker struct {
	Wrong uint64 // frames that arrived and had not been sent, or not so often

	seed          maphash.Seed
	recent, older map[uint64]int // frames under way, by hash
	turnAt        time.Duration
	missing       uint64
}

// NewLooseChecker returns one with nothing under way.
func NewLooseChecker() *LooseChecker {
	return &LooseChecker{seed: maphash.MakeSeed(), recent: map[uint64]int{}}
}

// Sent takes note of a frame, and forgets those that are lost for good.
func (c *LooseChecker) Sent(now time.Duration, frame []byte) {
	if now >= c.turnAt {
		c.older, c.recent = c.recent, map[uint64]int{}
		c.turnAt = now + longestTrip
	}
	c.recent[maphash.Bytes(c.seed, frame)]++
	c.missing++
}

// Arrived compares a frame with those under way.
func (c *LooseChecker) Arrived(frame []byte) {
	hash := maphash.Bytes(c.seed, frame)
	underWay := c.recent
	if underWay[hash] == 0 {
		underWay = c.older
	}
	switch underWay[hash] {
	case 0:
		c.Wrong++
		return
	case 1:
		delete(underWay, hash)
	default:
		underWay[hash]--
	}
	c.missing--
}

// Missing returns how many frames have been sent and have not arrived.
func (c *LooseChecker) Missing() uint64 { return c.missing }
