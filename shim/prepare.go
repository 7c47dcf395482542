package shim

import (
	"refrain"
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/protocol"
)

// Jobs are prepared in groups, so that the memory which they need is fetched in
// two bursts: the index for all their anchors, then the bytes that it points to.
const (
	batchFrames  = protocol.MaxFrames
	groupJobs    = 16
	groupAnchors = 128
	groupBytes   = 24 << 10
	censusSize   = 512 // bytes from the middle of a body that decide whether it is opaque
)

// A job is a frame on its way through the encoder, or a train that it leads.
type job struct {
	frame *packet.Frame
	slot  int
	index int // in its batch
	short bool
	progress
}

// progress is the part of a job that starts at zero.
type progress struct {
	next           *job // the train's next segment
	segments, last int
	size, most     int  // of the train's payloads
	open           bool // to more segments

	resent, followed bool // its flow has seen its number
	opaque, censused bool
	postponed        bool // it is not classified with its group
	shed             bool // it gets less than the options ask

	treatment Treatment
	flow      *flow
	split     int // between header and body
	body      []byte
	sampled   int // the end of what has been
	anchors   []refrain.Anchor
	matched   int
}

// begin returns a job for each frame, and fetches their flows and bases. It reports whether any frame is long.
func (e *Encoder) begin(frames []packet.Frame) (jobs []job, long bool) {
	jobs = e.jobs[:len(frames)]
	for i := range jobs {
		j, f := &jobs[i], &frames[i]
		j.frame, j.index = f, i
		if j.short = e.isShort(f); !j.short {
			long = true
			continue
		}
		copy(e.short[i][:], f.Bytes) // now, so that the stores have landed when a vector loads them
		fold(e.short[i][:], f.Bytes, len(f.Bytes), false)
	}
	// Each pass needs memory that the one before has found, and in a tight loop the misses overlap.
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
		if len(jobs[i].frame.Bytes) > 64 {
			mem.Want(&e.wanted, b.bytes.high())
		}
	}
	e.wanted.Fetch()
	return jobs, long
}

func (j *job) start() {
	j.progress = progress{segments: 1, last: j.index, size: len(j.frame.Bytes) - min(j.frame.Payload, maxHeader)}
}

// noteResent lets a flow see a TCP segment's number, once.
func (j *job) noteResent(f *flow) {
	if !j.followed && mayBeResent(j.frame) {
		j.resent, j.followed = f.resent(j.frame), true
	}
}

// prepareGroup prepares one or more of the first jobs, and returns how many.
func (e *Encoder) prepareGroup(jobs []*job) (n int) {
	e.anchors, e.bodies = e.anchors[:0], e.bodies[:0]
	for n < min(len(jobs), groupJobs) && len(e.anchors) < groupAnchors && len(e.bodies) < groupBytes {
		j := jobs[n]
		n++
		// A short frame may have a short cut, which must come in its turn.
		if j.postponed = j.short && n > 1 && (j.followed || !mayBeResent(j.frame)); j.postponed {
			continue
		}
		e.classify(j)
		if j.treatment == Searched {
			start := len(e.anchors)
			e.anchors = e.sample(e.anchors, j, 0)
			j.anchors = e.anchors[start:]
		}
		// A flow's first frame may start a repeat, and then its next ones need no anchors.
		if j.sampled > 0 && j.flow.Frames == 0 && j.segments == 1 || n == 1 && j.short {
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
	j.noteResent(f)
	j.flow, j.split = f, min(j.frame.Payload, maxHeader)
	j.body = frame[j.split:]
	if j.segments > 1 {
		j.body = e.gather(j)
	}
	if e.Archive != nil && f.Frames < openingFrames {
		f.noteProtocol(j.frame)
	}
	first := f.LastUsed != inGroup
	f.LastUsed = inGroup
	switch {
	case f.ruled:
		j.treatment = Ruled
	case j.frame.End-j.frame.Transport < e.options.BypassBelow || len(j.body) < refrain.Window:
		j.treatment = Small
	case f.repeating && !e.leeway.Passing:
		j.treatment = Continued
		if first {
			f.ahead = f.next
		}
		f.ahead = e.shard.WantStream(f.ahead, len(j.body))
	case e.bases.resembles(frame, j.split, f):
		j.treatment = Resembling
	case e.leeway.Passing:
		j.treatment = Small
	default:
		j.treatment = Searched
		if first && f.next != 0 {
			e.shard.WantAround(f.next)
		}
	}
}
