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
	frame     *packet.Frame
	slot      int
	flow      *flow
	treatment Treatment
	split     int // between header and body
	index     int // in its batch
	sampled   bool
	shed      bool // it gets less than the options ask
	anchors   []refrain.Anchor
}

// begin returns a job for each frame, and fetches their flows and bases.
func (e *Encoder) begin(frames []packet.Frame) []job {
	for i := range frames {
		j, frame := &e.jobs[i], frames[i].Bytes
		j.frame = &frames[i]
		j.index = i
		j.anchors = nil
		j.sampled, j.shed = false, false
		if len(frame) <= shortFrame { // now, so that the stores have landed when a vector loads them
			copy(e.short[i][:], frame)
			fold(e.short[i][:], frame, len(frame), false)
		}
	}
	// Each pass needs memory that the one before has found, and in a tight loop the misses overlap.
	jobs := e.jobs[:len(frames)]
	for i := range jobs {
		j := &jobs[i]
		j.slot = e.flows.Slot(j.frame)
		mem.Want(&e.wanted, &e.flows.state[j.slot].varying)
		mem.Want(&e.wanted, &e.flows.state[j.slot])
	}
	e.wanted.Fetch()
	for i := range jobs {
		b := &e.bases.table[e.flows.state[jobs[i].slot].base]
		mem.Want(&e.wanted, &b.bytes)
		mem.Want(&e.wanted, &b.fate)
	}
	e.wanted.Fetch()
	return jobs
}

// prepareGroup prepares one or more of the first jobs, and returns how many.
func (e *Encoder) prepareGroup(jobs []job) (n int) {
	e.anchors = e.anchors[:0]
	for n < min(len(jobs), groupFrames) && len(e.anchors) < groupAnchors {
		j := &jobs[n]
		e.classify(j)
		if j.treatment == Searched {
			e.sample(j)
			j.anchors = append(e.anchors[len(e.anchors):], j.anchors...)
			e.anchors = e.anchors[:len(e.anchors)+len(j.anchors)]
		}
		// A flow's first frame may start a repeat, and then its next ones need no anchors.
		n++
		if j.sampled && j.flow.Frames == 0 || n == 1 && len(j.frame.Bytes) <= shortFrame {
			break
		}
	}
	e.shard.Fetch()
	e.wantCandidates(e.anchors)
	e.shard.Fetch()
	return n
}

func (e *Encoder) classify(j *job) {
	frame, f := j.frame.Bytes, e.flows.find(j, &e.options)
	j.flow, j.split = f, min(j.frame.Payload, maxHeader)
	first := f.LastUsed != inGroup
	f.LastUsed = inGroup
	switch {
	case f.ruled:
		j.treatment = Ruled
	case j.frame.End-j.frame.Transport < e.options.BypassBelow || len(frame)-j.split < refrain.Window:
		j.treatment = Small
	case f.repeating:
		j.treatment = Continued
		if first {
			f.ahead = f.next
		}
		f.ahead = e.shard.WantStream(f.ahead, len(frame)-j.split)
	case e.bases.resembles(frame, j.split, f):
		j.treatment = Resembling
	default:
		j.treatment = Searched
		if first && f.next != 0 {
			e.shard.WantAround(f.next)
		}
	}
}

// sample selects the body's anchors, at the period that suits its content. They are valid until the next call.
func (e *Encoder) sample(j *job) {
	body := j.frame.Bytes[j.split:]
	selector := e.options.Selector
	period := e.options.Period
	j.treatment, j.sampled = Searched, true
	if j.flow.rests(e.effort) {
		j.treatment, j.shed = overloaded, true
		return
	}
	least := e.effort.period
	if isOpaque(e.sampler, body) {
		j.treatment = SearchedOpaque
		period, least = e.options.PeriodOpaque, e.effort.periodOpaque
		selector = e.options.opaqueSelector()
	} else if most := e.effort.sampled; most > 0 && most < len(body) {
		body, j.shed = body[:most], true
	}
	if period == 0 {
		j.treatment = Skipped
		return
	}
	j.shed = j.shed || least > period || j.treatment == Searched && e.effort.compression < e.options.Compression
	j.anchors = e.sampler.Anchors(body, selector, max(period, least))
	for _, a := range j.anchors {
		e.shard.WantKey(a.Key)
	}
}

func isOpaque(sampler *refrain.Sampler, body []byte) bool {
	margin := max(len(body)-censusSize, 0)
	return sampler.Census(body[margin/2:][:len(body)-margin]).Opaque()
}

func (o *Options) opaqueSelector() refrain.Selector {
	if o.Selector == refrain.Winn {
		return refrain.Marks
	}
	return o.Selector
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
