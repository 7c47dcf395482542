package dataplane

import (
	"slices"

	"refrain/internal/flows"
	"refrain/shim"
)

// Flows returns the flows from this LAN that the workers remember.
func (e *End) Flows() []shim.Flow { return e.AppendFlows(nil, false) }

// AppendFlows appends those, or the flows to this LAN. Several workers may each have a part of one.
func (e *End) AppendFlows(flows []shim.Flow, received bool) []shim.Flow {
	e.control.Lock()
	defer e.control.Unlock()
	for _, w := range e.workers {
		flows = slices.Grow(flows, shim.MaxFlows) // so that the worker seldom has to allocate
		w.loop.Do(func() { flows = w.appendFlows(flows, received) })
	}
	return flows
}

func (w *worker) appendFlows(flows []shim.Flow, received bool) []shim.Flow {
	switch {
	case received:
		return appendCounted(flows, &w.egress.lan.flows)
	case w.wire != nil:
		return appendCounted(flows, &w.wire.flows)
	}
	for x := range w.roster.all {
		flows = x.link.Encoder.AppendFlows(flows)
	}
	return flows
}

func appendCounted(list []shim.Flow, counter *flows.Counter) []shim.Flow {
	for name, count := range counter.All() {
		list = append(list, shim.Flow{
			From: name.From, To: name.To, FromMAC: name.FromMAC, ToMAC: name.ToMAC, Protocol: name.Protocol,
			Frames: count.Frames, FrameBytes: count.FrameBytes, RecordBytes: count.RecordBytes,
		})
	}
	return list
}
