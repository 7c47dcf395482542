package peer

import (
	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/repair"
	"refrain/internal/tunnel"
	"refrain/shim"
)

// sending is the state of the way from frames to datagrams.
type sending struct {
	speculates        bool
	shed              int
	frames, tcpFrames uint64 // going by the first of each batch
	backlog           backlog
	leeway            protocol.Leeway
	observe           func(frame []byte, lane, size int) (placed func(first, last uint64))
	emit              func(head, tail []byte, frames []*packet.Frame)
	record            outgoing
	outbox            outbox
}

// An outgoing record is on its way into datagrams.
type outgoing struct {
	tunnel.Record
	placed []func(first, last uint64) // for a probe
}

// Batch returns the most frames for the next Send. While it is zero, the LAN should not even be read.
func (l *Link) Batch() int {
	if l.paused {
		return 0
	}
	return Batch(l.peer.config.MaxFrame)
}

// Batch returns that for any link that is not paused.
func Batch(maxFrame int) int {
	longestRecord := maxFrame + shim.MaxRecord - shim.MaxFrame
	return (BatchDatagrams - tunnel.TickDatagrams - toldDatagrams) / tunnel.DatagramsFor(longestRecord)
}

// Fits reports whether the WAN has room for the next Send.
func (l *Link) Fits() bool { return !l.paused && l.uplink.out.Fits(BatchDatagrams) }

// Spare tells the link how much time there is for compression.
func (l *Link) Spare(level int) {
	if l.settings.Compress != "auto" {
		level = protocol.MostSpare
	}
	l.sending.leeway.Spare = level
}

// Shed tells the link how much work to give up.
func (l *Link) Shed(steps int) {
	l.sending.shed = steps
	l.Encoder.Shed(steps)
}

// Send encodes frames and packs their records, as far as the pace allows. The link must be Up, and have nothing Unsent.
func (l *Link) Send(frames []packet.Frame) {
	lane, leeway := l.lanes[0], &l.sending.leeway
	clean := l.sending.speculates && lane.Clean()
	leeway.Others = protocol.Allowance{Trusts: clean}
	leeway.TCP = protocol.Allowance{Trusts: clean, Span: l.Span()}
	if lane.Repairing() { // only TCP's frames can wait for the bytes that they refer to
		leeway.TCP.Trusts = l.sending.speculates && lane.Sound()
	} else if l.features.Blocks {
		leeway.TCP.Trusts = l.sending.speculates && lane.Recovered()
	}
	if clean {
		leeway.Others.Span = leeway.TCP.Span
	}
	leeway.Lossy = lane.Lossy()
	l.sending.backlog.note(l.now)
	l.sending.frames += uint64(len(frames))
	if len(frames) > 0 && frames[0].Protocol == packet.TCP {
		l.sending.tcpFrames += uint64(len(frames))
	}
	l.encode(frames, leeway)
}

// Span returns how many bytes a record of several frames may take. A lost datagram takes all those frames with it, so
// without repair that is few enough for most records to arrive.
func (l *Link) Span() int {
	const datagram, mostDatagrams, recordsPerLoss = protocol.MaxDatagram, 64, 256
	if !l.features.Blocks || !l.sending.speculates || len(l.lanes) == 0 {
		return 0
	}
	lane := l.lanes[0]
	span := max(lane.Flow(), 2) * datagram
	if l.Shaper.Rate > 0 {
		span = max(int(tunnel.SpanTime.Seconds()*float64(l.Shaper.Rate)/8), datagram)
	}
	if !lane.Repairing() {
		span = min(span, lane.LossFree()/recordsPerLoss*datagram)
	}
	return min(span, mostDatagrams*datagram)
}

func (l *Link) encode(frames []packet.Frame, leeway *protocol.Leeway) {
	if l.settings.MSSClamp {
		for i := range frames {
			l.lanes[0].clampMSS(&frames[i])
		}
	}
	l.sending.record.Passing = leeway.Passing
	l.Encoder.EncodeBatch(frames, leeway, l.sending.emit)
}

func (l *Link) put(head, tail []byte, frames []*packet.Frame) {
	lane, s := l.lanes[0], &l.sending
	paced := l.Shaper.Rate > 0
	if !paced && len(frames) == 1 && len(tail) == 0 && s.observe == nil && !s.record.Passing && !lane.Repairing() && lane.PutShort(head) {
		return
	}
	r := &s.record
	r.Head, r.Tail = head, tail
	r.Frames = len(frames)
	if paced || lane.Repairing() {
		r.Flows = appendFlows(r.Flows[:0], frames)
	}
	if s.observe != nil {
		r.placed = nil
		for _, f := range frames {
			r.placed = append(r.placed, s.observe(f.Bytes, l.id, f.Cost))
		}
	}
	if paced && !r.Passing && l.mustWait(r) {
		s.outbox.add(r)
		return
	}
	first, last := lane.Put(&r.Record)
	for last == 0 {
		last = lane.Resume()
	}
	r.finish(first, last)
}

func (r *outgoing) finish(first, last uint64) {
	for _, placed := range r.placed {
		if placed != nil {
			placed(first, last)
		}
	}
}

func appendFlows(flows []repair.Flow, frames []*packet.Frame) []repair.Flow {
	for i, f := range frames {
		if i == 0 || f.Flow != frames[i-1].Flow {
			flows = append(flows, repair.Flow{Hash: f.Order(), Reliable: f.Protocol == packet.TCP})
		}
	}
	return flows
}

// MayLoop is a quick test for what Looped looks for.
func MayLoop(f *packet.Frame) bool {
	const minimal = 60 // no message of the tunnel fits in such a frame
	return f.Protocol == packet.UDP && len(f.Bytes) > minimal
}

// Looped reports whether such a frame from the LAN is one of the tunnel's own datagrams, and counts it if so.
// They come when both ports share a switch. Carrying them would make more of them without end.
func (l *Link) Looped(f *packet.Frame) bool {
	if len(l.lanes) == 0 || !l.lanes[0].sent(f) {
		return false
	}
	l.Counters.Loops++
	return true
}
