package peer

import (
	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/repair"
	"refrain/internal/tunnel"
	"refrain/shim"
)

// sending is the state of the way from frames to records.
type sending struct {
	speculates bool
	frames     []packet.Frame // of the batch
	next       int            // whose record comes next
	observe    func(frame []byte, lane, size int, first, last uint64)
	emit       func(head, literals []byte)
	prefixed   []byte // the head of an accelerated frame's record
}

// Batch returns the most frames for the next Send. While it is zero, the LAN should not even be read.
func (l *Link) Batch() int {
	if l.paused {
		return 0
	}
	longestRecord := l.peer.config.MaxFrame + shim.MaxRecord - shim.MaxFrame
	return (BatchDatagrams - tunnel.TickDatagrams - leaseDatagrams) / tunnel.DatagramsFor(longestRecord)
}

// Fits reports whether the WAN has room for the next Send.
func (l *Link) Fits() bool { return l.uplink.out.Fits(BatchDatagrams) }

// Send encodes frames and packs their records. The link must be Up.
func (l *Link) Send(frames []packet.Frame) {
	lane, s := l.lanes[0], &l.sending
	if l.settings.MSSClamp {
		for i := range frames {
			lane.clampMSS(&frames[i])
		}
	}
	l.Encoder.Trusting = s.speculates && lane.Clean()
	trustsTCP := l.Encoder.Trusting
	if lane.Repairing() { // only TCP's frames can wait for the bytes that they refer to
		trustsTCP = s.speculates && lane.Sound()
	}
	s.frames, s.next = frames, 0
	l.Encoder.EncodeParsed(frames, trustsTCP, s.emit)
}

func (l *Link) put(head, literals []byte) {
	lane, s := l.lanes[0], &l.sending
	f := &s.frames[s.next]
	s.next++
	f.Cost = len(head) + len(literals)
	if f.Accelerated {
		head = append(append(s.prefixed, protocol.Accelerated), head...)
	}
	var first, last uint64
	if lane.Repairing() {
		first, last = lane.PutInOrder(repair.Flow{Hash: f.Order(), Reliable: f.Protocol == packet.TCP}, head, literals)
	} else {
		first, last = lane.Put(head, literals)
	}
	if s.observe != nil {
		s.observe(f.Bytes, l.id, len(head)+len(literals), first, last)
	}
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
