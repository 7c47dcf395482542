package shim

import (
	"refrain/internal/packet"
	"refrain/internal/protocol"
)

// A batch is sorted into trains, and those into records of their own and two kinds of block. The lists are sent in
// this order, so a frame must be on no earlier one than those before it in its flow.
const (
	ownRecords = iota
	tcpBlocks
	otherBlocks
	listCount
)

// lightFactor is by how much a flow's frames are expected to shrink if its last ones did.
const lightFactor = 8

// A flowSet may also claim flows that were never added.
type flowSet [4]uint64

func (s *flowSet) add(order uint64)      { s[order>>62] |= 1 << (order >> 56 % 64) }
func (s *flowSet) has(order uint64) bool { return s[order>>62]>>(order>>56%64)&1 != 0 }

type sorter struct {
	lists   [listCount][]*job
	latest  [256]*job // of the flows with these bits of hash
	inBlock [listCount]flowSet
}

// After a full batch in which no two frames could share anything, a few more are not sorted.
const fullBatch, pauseFor = batchFrames * 3 / 4, 7

// A pause counts those down.
type pause int

func (p *pause) lasts(frames int) bool {
	*p = max(*p-1, 0) * pause(oneIf(frames >= fullBatch))
	return *p > 0
}

// sort takes one or more of the first jobs, and returns how many. It stops at a retransmission
// that would have to follow a block, since that needs a record of its own.
func (e *Encoder) sort(jobs []job) (taken int) {
	s := &e.sorter
	for i := range s.lists {
		s.lists[i] = s.lists[i][:0]
	}
	clear(s.latest[:])
	s.inBlock = [listCount]flowSet{}
	for i := range jobs {
		j := &jobs[i]
		f, blocks := j.frame, tcpBlocks
		if f.Protocol != packet.TCP {
			blocks = otherBlocks
		}
		latest := &s.latest[f.Flow>>56]
		if train := *latest; train != nil && e.couple(train, j) {
			continue
		}
		text := (!j.short || mayBeResent(f)) && e.examine(j)
		*latest = j
		order, list := f.Order(), ownRecords
		if text || s.inBlock[blocks].has(order) {
			list = blocks
		}
		if list != ownRecords && j.resent {
			return i
		}
		s.inBlock[list].add(order)
		s.lists[list] = append(s.lists[list], j)
	}
	if len(jobs) >= fullBatch && len(s.lists[ownRecords]) == len(jobs) {
		e.pause = 1 + pauseFor
	}
	return len(jobs)
}

// examine looks at a frame's flow and bytes, and reports whether it belongs in a block.
func (e *Encoder) examine(j *job) bool {
	f, flow := j.frame, e.flows.find(j, &e.options)
	flow.LastUsed = max(flow.LastUsed, e.bases.record+1) // so that the rest of the batch does not evict it
	j.flow = flow
	j.noteResent(flow)
	span := e.allowance(f).Span
	if span == 0 || j.resent || flow.ruled || f.End-f.Transport < e.options.BypassBelow {
		return false
	}
	j.open, j.most = j.mayLead(), min(span, maxBody)
	if flow.light {
		j.most = min(lightFactor*span, maxBody)
	}
	j.censused = !flow.repeating && e.effort.rest == 0
	j.opaque = j.censused && isOpaque(e.sampler, j.payload())
	wouldWait := e.leeway.Lossy && j.size < 2*leastSegment
	resembles := len(f.Bytes) <= maxResembling && e.bases.resembles(f.Bytes, len(f.Bytes)-j.size, flow)
	return !j.opaque && e.compression > Off && !wouldWait && !resembles
}

func (j *job) payload() []byte { return j.frame.Bytes[len(j.frame.Bytes)-j.size:] }

func (e *Encoder) allowance(f *packet.Frame) *protocol.Allowance {
	if f.Protocol == packet.TCP {
		return &e.leeway.TCP
	}
	return &e.leeway.Others
}
