package shim

import (
	"refrain"
	"refrain/cache"
	"refrain/internal/mem"
	"refrain/internal/packet"
)

// Frames are prepared in groups, so that the memory which they need is fetched in
// two bursts: the index for all their anchors, then the bytes that it points to.
const (
	batchFrames  = 64
	groupFrames  = 16
	groupAnchors = 128
	censusSize   = 512 // bytes from the middle of a body that decide whether it is opaque
)

// A job is a frame on its way through the encoder.
type job struct {
	frame     []byte
	layout    packet.Layout
	hash      uint64 // of its flow, and never zero
	slot      int
	flow      *flow
	treatment Treatment
	split     int // between header and body
	sampled   bool
	anchors   []refrain.Anchor
}

// parse returns a job for each frame, and fetches their flows.
func (e *Encoder) parse(frames [][]byte) []job {
	for i, frame := range frames {
		j := &e.jobs[i]
		j.frame, j.sampled, j.anchors = frame, false, nil
		j.layout.Parse(frame)
		j.hash = j.layout.FlowHash(frame) | 1<<63
		j.slot = e.flows.slot(j.hash)
		mem.Want(&e.wanted, &e.flows.state[j.slot])
		mem.Want(&e.wanted, &e.flows.state[j.slot].varying)
	}
	e.wanted.Fetch()
	return e.jobs[:len(frames)]
}

// prepareGroup prepares one or more of the first jobs, and returns how many.
func (e *Encoder) prepareGroup(jobs []job) (n int) {
	e.anchors = e.anchors[:0]
	for n < min(len(jobs), groupFrames) && len(e.anchors) < groupAnchors {
		j := &jobs[n]
		if e.classify(j); j.treatment == Searched {
			e.sample(j)
			j.anchors = append(e.anchors[len(e.anchors):], j.anchors...)
			e.anchors = e.anchors[:len(e.anchors)+len(j.anchors)]
		}
		// A flow's first frame may start a repeat, and then its next ones need no anchors.
		if n++; j.sampled && j.flow.frames == 0 {
			break
		}
	}
	e.shard.Fetch()
	e.wantCandidates(e.anchors)
	e.shard.Fetch()
	e.wanted.Fetch()
	return n
}

func (e *Encoder) classify(j *job) {
	frame, f := j.frame, e.flows.find(j, &e.options)
	j.flow, j.split = f, min(j.layout.Payload, maxHeader)
	first := f.lastRecord != inGroup
	f.lastRecord = inGroup
	mem.Want(&e.wanted, &e.bases.table[f.base].bytes)
	mem.Want(&e.wanted, &e.bases.table[f.base].fate)
	switch {
	case f.ruled:
		j.treatment = Ruled
	case j.layout.End-j.layout.Transport < e.options.BypassBelow || len(frame)-j.split < refrain.Window:
		j.treatment = Small
	case f.repeating:
		if j.treatment = Continued; first {
			f.ahead = f.next
		}
		f.ahead = e.shard.WantStream(f.ahead, len(frame)-j.split)
	case e.bases.resembles(frame, j.split, f):
		j.treatment = Resembling
	default:
		if j.treatment = Searched; first && f.next != 0 {
			e.shard.WantAround(f.next)
		}
	}
}

// sample selects the body's anchors, at the period that suits its content. They are valid until the next call.
func (e *Encoder) sample(j *job) {
	body, selector, period := j.frame[j.split:], e.options.Selector, e.options.Period
	j.treatment, j.sampled = Searched, true
	if margin := max(len(body)-censusSize, 0); e.sampler.Census(body[margin/2:][:len(body)-margin]).Opaque() {
		if j.treatment, period = SearchedOpaque, e.options.PeriodOpaque; selector == refrain.Winn {
			selector = refrain.Marks
		}
	}
	if period == 0 {
		j.treatment = Skipped
	}
	j.anchors = e.sampler.Anchors(body, selector, period)
	for _, a := range j.anchors {
		e.shard.WantKey(a.Key)
	}
}

// sampleLate is for a frame that was expected to be all a repeat, and is not from end on.
func (e *Encoder) sampleLate(j *job, end int) {
	e.sample(j)
	e.shard.Fetch()
	rest := j.anchors
	for len(rest) > 0 && rest[0].Offset+refrain.Window < end {
		rest = rest[1:]
	}
	e.wantCandidates(rest)
	e.shard.Fetch()
}

func (e *Encoder) wantCandidates(anchors []refrain.Anchor) {
	var last cache.Position
	for _, a := range anchors {
		p, _ := e.shard.Lookup(a.Key)
		// Candidates that line up are one repeat, which the processor fetches ahead by itself.
		if start := p - cache.Position(a.Offset); p != 0 && start != last {
			e.shard.WantAround(p)
			last = start
		}
	}
}
