package shim

import (
	"net/netip"
	"slices"

	"refrain/cache"
	"refrain/internal/flows"
	"refrain/internal/packet"
)

// A Flow is the traffic between two ports or, without ports, two hosts or stations.
type Flow struct {
	From, To       netip.AddrPort // invalid unless the flow is IP
	FromMAC, ToMAC [6]byte
	Protocol       uint8

	Frames, FrameBytes, RecordBytes uint64
	Treatment                       Treatment // of most of its bytes
	Overloaded                      bool      // that was Skipped, and to shed work
}

// MaxFlows is the size of an encoder's table of flows.
const MaxFlows = flows.Slots

const (
	streamCount = 64
	inGroup     = ^uint64(0) // as a flow's last record: it has a frame that is being prepared
)

// flow is what the encoder needs of a flow for every frame.
type flow struct {
	flows.Count // by the numbers of records

	next     cache.Position // where its last repeat would go on
	ahead    cache.Position // and where it would after the frames that are prepared
	sequence uint32         // TCP's, after the newest segment
	stream   uint8

	repeating bool // its next frame is expected to be all a repeat
	ruled     bool
	sequenced bool

	base      int // in the table of bases; base^1 is its spare
	based     bool
	ownsSpare bool  // it is this flow's base before, not that of a flow that this one has replaced
	replacing bool  // the spare has been defined and is not in use yet
	light     bool  // its last frame has cost under half of its size
	earned    uint8 // sixteenths of the bytes that were searched lately
	rested    uint8 // frames since the last search

	// These four are for an Archive.
	serial    uint16
	track     uint8
	opened    bool // its SYN has been seen
	encrypted bool

	waste   int32
	varying mask
	treated [overloaded + 1]uint32 // bytes, all halved before one overflows
}

type flowTable struct {
	state []flow
	flows.Table
	added uint64

	streams [streamCount]struct {
		cache.Stream
		owner  *flow
		recent bool
	}
	hand uint8

	tracks [Tracks]track
}

func (t *flowTable) reset() {
	clear(t.state)
	t.Clear()
	*t = flowTable{state: t.state, Table: t.Table, added: t.added}
}

// resize keeps the flows that were used last. Those that move start again with their headers.
func (t *flowTable) resize(slots int) {
	before := t.state
	t.state = make([]flow, slots)
	for slot := range t.state {
		t.state[slot].base = 2 * slot
	}
	owners := t.streams
	for i := range t.streams {
		t.streams[i].owner = nil
	}
	t.Resize(slots, func(slot int) uint64 { return before[slot].LastUsed }, func(from, to int) {
		f := &t.state[to]
		*f = before[from]
		if from != to {
			f.base, f.based = 2*to, false
			f.ownsSpare, f.replacing = false, false
		}
		if owners[f.stream].owner == &before[from] {
			t.streams[f.stream].owner = f
		}
	})
}

func (t *flowTable) find(j *job, rules *Options) *flow {
	if !t.Holds(j.slot, j.frame) {
		if j.slot = t.Slot(j.frame); !t.Holds(j.slot, j.frame) {
			j.slot = t.add(j.frame, rules)
		}
	}
	return &t.state[j.slot]
}

func (t *flowTable) add(frame *packet.Frame, rules *Options) int {
	slot := t.Add(frame, func(slot int) *flows.Count { return &t.state[slot].Count })
	t.added++
	// The flow before may still have records under way that use its base.
	f := &t.state[slot]
	*f = flow{base: 2*slot | f.base&1, ruled: rules.excludes(t.Name(slot)), serial: uint16(t.added)}
	return slot
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// stream returns the stream that f appends to, taking over an idle one if it has none.
func (t *flowTable) stream(f *flow) *cache.Stream {
	for t.streams[f.stream].owner != f {
		t.hand = (t.hand + 1) % streamCount
		if s := &t.streams[t.hand]; s.recent {
			s.recent = false
		} else {
			s.owner, f.stream = f, t.hand
		}
	}
	t.streams[f.stream].recent = true
	return &t.streams[f.stream].Stream
}

// mayBeResent reports whether a frame is a TCP segment that takes sequence numbers.
func mayBeResent(frame *packet.Frame) bool {
	const finOrSyn = 3
	return frame.Protocol == packet.TCP && frame.HasPorts() && (frame.End > frame.Payload || frame.Bytes[frame.Transport+13]&finOrSyn != 0)
}

// resent reports whether such a segment may be a retransmission.
func (f *flow) resent(frame *packet.Frame) bool {
	sequence, n := sequenceOf(frame), frame.End-frame.Payload
	if n == 0 || f.sequenced && int32(sequence-f.sequence) < 0 {
		return true
	}
	f.sequence, f.sequenced = sequence+uint32(n), true
	return false
}

func (f *flow) count(t Treatment, frames, bytes, recordBytes int) {
	f.Frames += uint64(frames)
	f.FrameBytes += uint64(bytes)
	f.RecordBytes += uint64(recordBytes)
	f.treated[t] += uint32(bytes)
	if f.treated[t] >= 1<<31 {
		for i := range f.treated {
			f.treated[i] /= 2
		}
	}
}

// usualTreatment is a bypass only if the bypasses together had most of the bytes.
func (f *flow) usualTreatment() Treatment {
	var total [2]uint64
	usual := [2]Treatment{Searched, Small}
	for t := range overloaded + 1 {
		kind := oneIf(t.bypassed())
		total[kind] += uint64(f.treated[t])
		if f.treated[t] > f.treated[usual[kind]] {
			usual[kind] = t
		}
	}
	return usual[oneIf(total[1] > total[0])]
}

// mayHavePorts includes the IPv6 extension headers that a later fragment can name.
func mayHavePorts(protocol uint8) bool {
	const routing, authentication, destination = 43, 51, 60
	return slices.Contains([]uint8{packet.TCP, packet.UDP, routing, authentication, destination}, protocol)
}

// excludes reports whether a bypass rule covers the flow. Later fragments have no
// ports to tell by, so any rule about ports covers them all.
func (o *Options) excludes(f *flows.Name) bool {
	for _, end := range [...]netip.AddrPort{f.From, f.To} {
		if slices.ContainsFunc(o.BypassNetworks, func(n netip.Prefix) bool { return n.Contains(end.Addr()) }) {
			return true
		}
		if mayHavePorts(f.Protocol) && slices.ContainsFunc(o.BypassPorts, func(r [2]uint16) bool {
			return end.Port() == 0 || r[0] <= end.Port() && end.Port() <= r[1]
		}) {
			return true
		}
	}
	return false
}

// AppendFlows appends the flows in the encoder's table.
func (e *Encoder) AppendFlows(flows []Flow) []Flow {
	for i := range e.flows.state {
		if f := &e.flows.state[i]; f.Frames > 0 {
			name := e.flows.Name(i)
			flow := Flow{
				From: name.From, To: name.To, FromMAC: name.FromMAC, ToMAC: name.ToMAC, Protocol: name.Protocol,
				Frames: f.Frames, FrameBytes: f.FrameBytes, RecordBytes: f.RecordBytes, Treatment: f.usualTreatment(),
			}
			if flow.Treatment == overloaded {
				flow.Treatment, flow.Overloaded = Skipped, true
			}
			flows = append(flows, flow)
		}
	}
	return flows
}
