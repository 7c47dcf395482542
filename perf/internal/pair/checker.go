package pair

import (
	"bytes"
	"slices"

	"refrain/internal/packet"
)

// A Checker compares the frames that arrive at one site with those sent from the other,
// on a path that may lose but does not reorder. Flows may pass each other. The zero Checker is ready.
type Checker struct {
	Wrong uint64 // frames that arrived and had not been sent, or not in their flow's order

	flows   map[uint64]*underWay // that have frames on their way
	spare   []*underWay
	missing uint64
	pool    pool
	frame   packet.Frame
}

type underWay struct {
	frames [][]byte
	first  int
}

func (c *Checker) orderOf(frame []byte) uint64 {
	c.frame.Parse(frame)
	return c.frame.Order()
}

// Sent keeps a copy of frame until it, or one sent after it in its flow, arrives.
func (c *Checker) Sent(frame []byte) {
	order := c.orderOf(frame)
	flow := c.flows[order]
	if flow == nil {
		flow = c.add(order)
	}
	if flow.first > len(flow.frames)/2 {
		flow.frames, flow.first = slices.Delete(flow.frames, 0, flow.first), 0
	}
	flow.frames = append(flow.frames, c.pool.copyOf(frame))
	c.missing++
}

func (c *Checker) add(order uint64) *underWay {
	if c.flows == nil {
		c.flows = map[uint64]*underWay{}
	}
	if len(c.spare) == 0 {
		c.spare = append(c.spare, new(underWay))
	}
	flow := c.spare[len(c.spare)-1]
	c.flows[order], c.spare = flow, c.spare[:len(c.spare)-1]
	return flow
}

// Arrived compares a frame with those under way.
func (c *Checker) Arrived(frame []byte) {
	order, skipped := c.orderOf(frame), -1
	flow := c.flows[order]
	if flow != nil {
		skipped = slices.IndexFunc(flow.frames[flow.first:], func(sent []byte) bool { return bytes.Equal(sent, frame) })
	}
	if skipped < 0 {
		c.Wrong++
		return
	}
	c.pool = append(c.pool, flow.frames[flow.first:][:skipped+1]...)
	flow.first += skipped + 1
	c.missing--
	if flow.first == len(flow.frames) {
		*flow = underWay{frames: flow.frames[:0]}
		c.spare = append(c.spare, flow)
		delete(c.flows, order)
	}
}

// Missing returns how many frames have been sent and have not arrived.
func (c *Checker) Missing() uint64 { return c.missing }
