package peer

import (
	"slices"

	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/repair"
)

// An outbox has the records of a batch for which the pace has had no time yet. They leave a datagram at a
// time, and short frames of other flows pass between those, so that a long record holds up no call or keystroke.
type outbox struct {
	records []outgoing
	next    int
	frames  int    // from that one on
	first   uint64 // the datagram in which it starts, once it has
	bytes   []byte
	flows   []repair.Flow
}

func newOutbox(maxFrame int) outbox {
	const growth = 256 // of a frame, at most
	return outbox{
		records: make([]outgoing, 0, protocol.MaxFrames),
		bytes:   make([]byte, 0, protocol.MaxFrames*(maxFrame+growth)),
		flows:   make([]repair.Flow, 0, protocol.MaxFrames),
	}
}

// trim is for a hub's, which grows by itself.
func (o *outbox) trim() (bytes int) {
	if o.frames == 0 {
		*o = outbox{}
	}
	return cap(o.bytes)
}

func (o *outbox) add(r *outgoing) {
	kept, start := *r, len(o.bytes)
	o.bytes = append(append(o.bytes, r.Head...), r.Tail...)
	kept.Head, kept.Tail = o.bytes[start:], nil
	o.flows = append(o.flows, r.Flows...)
	kept.Flows = o.flows[len(o.flows)-len(r.Flows):]
	o.records = append(o.records, kept)
	o.frames += r.Frames
}

// mustWait reports whether a record would keep the link for more than a datagram beyond the time that it has.
func (l *Link) mustWait(r *outgoing) bool {
	const oneFrame = protocol.MaxDatagram + 128
	return l.Unsent() > 0 || l.features.Blocks && len(r.Head)+len(r.Tail) > l.Shaper.Credit(l.now)+oneFrame
}

// Unsent returns how many frames wait for Resume.
func (l *Link) Unsent() int { return l.sending.outbox.frames }

// MayPass reports whether none of those is of a frame's flow.
func (l *Link) MayPass(f *packet.Frame) bool {
	order := f.Order()
	return !slices.ContainsFunc(l.sending.outbox.flows, func(flow repair.Flow) bool { return flow.Hash == order })
}

// Resume sends short frames that may pass, and then about one datagram of what waits.
func (l *Link) Resume(passing []packet.Frame) {
	if len(passing) > 0 {
		l.encode(passing, &passingLeeway)
	}
	lane, o := l.lanes[0], &l.sending.outbox
	r := &o.records[o.next]
	var last uint64
	if lane.Unfinished() {
		last = lane.Resume()
	} else {
		o.first, last = lane.Put(&r.Record)
	}
	if last == 0 {
		return
	}
	r.finish(o.first, last)
	o.next++
	o.frames -= r.Frames
	if o.next == len(o.records) {
		*o = outbox{records: o.records[:0], bytes: o.bytes[:0], flows: o.flows[:0]}
	}
}

var passingLeeway = protocol.Leeway{Passing: true}

// drain sends all that waits, whatever the pace.
func (l *Link) drain() {
	for l.Unsent() > 0 {
		l.Resume(nil)
	}
}
