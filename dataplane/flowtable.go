package dataplane

import (
	"slices"
	"time"

	"refrain/internal/packet"
	"refrain/shim"
)

// A flowTable counts the flows that no encoder does: a bridge's, and those to the LAN. A new flow replaces the idlest of a few.
type flowTable struct {
	keys   packet.FlowIndex
	counts [shim.MaxFlows]flowCount
	names  [shim.MaxFlows]shim.Flow

	shortFrames uint // in this window
	windowEnd   time.Duration
}

type flowCount struct {
	frames                  uint64
	frameBytes, recordBytes uint64
	seen                    time.Duration
}

// count takes a frame with its bytes on the LAN and on the link. A stage that answers for a host makes either zero.
func (t *flowTable) count(now time.Duration, frame []byte, frameBytes, recordBytes int) {
	weight := t.weigh(now, len(frame))
	if weight == 0 {
		return
	}
	var layout packet.Layout
	layout.Parse(frame)
	c := t.find(frame, &layout)
	if frameBytes > 0 {
		c.frames += weight
	}
	c.frameBytes += weight * uint64(frameBytes)
	c.recordBytes += weight * uint64(recordBytes)
	c.seen = now
}

// weigh samples a flood of short frames, which would take a third longer if each were counted.
func (t *flowTable) weigh(now time.Duration, size int) uint64 {
	const short, window, exactly, oneIn = 256, time.Millisecond, 100, 31
	if size >= short {
		return 1
	}
	if now >= t.windowEnd {
		t.shortFrames, t.windowEnd = 0, now+window
	}
	t.shortFrames++
	switch {
	case t.shortFrames <= exactly:
		return 1
	case t.shortFrames%oneIn == 0:
		return oneIn
	}
	return 0
}

func (t *flowTable) find(frame []byte, layout *packet.Layout) *flowCount {
	key := layout.FlowKey(frame)
	slot := t.keys.Slot(key)
	if t.keys[slot] != key {
		slot = t.idlest(slot)
		t.keys[slot], t.counts[slot] = key, flowCount{}
		name := &t.names[slot]
		name.Protocol = layout.Protocol
		name.From, name.To = layout.Endpoints(frame)
		name.FromMAC, name.ToMAC = packet.Stations(frame)
	}
	return &t.counts[slot]
}

func (t *flowTable) idlest(first int) (slot int) {
	slot = first
	for i := first; i < first+packet.FlowWays; i++ {
		if t.keys[i] == 0 {
			return i
		}
		if t.counts[i].seen < t.counts[slot].seen {
			slot = i
		}
	}
	return slot
}

func (t *flowTable) appendTo(flows []shim.Flow) []shim.Flow {
	for i := range t.counts {
		if t.keys[i] != 0 {
			c, flow := &t.counts[i], t.names[i]
			flow.Frames = c.frames
			flow.FrameBytes, flow.RecordBytes = c.frameBytes, c.recordBytes
			flows = append(flows, flow)
		}
	}
	return flows
}

// countArrival counts a frame's cost at once if a stage may keep the frame. It returns what is left for countToLAN.
func (w *worker) countArrival(frame []byte, recordBytes int) int {
	if !w.answers {
		return recordBytes
	}
	w.toLANFlows.count(w.now, frame, 0, recordBytes)
	return 0
}

// countToLAN counts a frame that has been sent there, and what it has cost on the link.
func (w *worker) countToLAN(frame []byte, recordBytes int) {
	w.counters.LANOut.add(len(frame))
	w.toLANFlows.count(w.now, frame, len(frame), recordBytes)
}

// Flows returns the flows from this LAN that the workers remember.
func (e *End) Flows() []shim.Flow { return e.AppendFlows(nil, false) }

// AppendFlows appends those, or the flows to this LAN. Several workers may each have a part of one.
func (e *End) AppendFlows(flows []shim.Flow, received bool) []shim.Flow {
	e.control.Lock()
	defer e.control.Unlock()
	for _, w := range e.workers {
		from := w.carrier.appendFlows
		if received {
			from = w.toLANFlows.appendTo
		}
		flows = slices.Grow(flows, shim.MaxFlows) // so that the worker need not allocate
		w.loop.Do(func() { flows = from(flows) })
	}
	return flows
}
