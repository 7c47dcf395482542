package shim

import (
	"refrain"
	"refrain/cache"
)

// probeSize is how much of a train is sampled at first, if it may well be a repeat.
const probeSize = 1024

// sample appends anchors of the body, from an offset on and at the period that suits its content. It may leave the end for another call.
func (e *Encoder) sample(anchors []refrain.Anchor, j *job, from int) []refrain.Anchor {
	first, to := j.sampled == 0, len(j.body)
	if first && !e.choose(j) {
		j.sampled = to
		return anchors
	}
	if j.segments == 1 {
		from = 0
	} else if mayRepeat := j.flow.Frames == 0 || j.flow.earned >= 12; mayRepeat && (first || from > j.sampled) {
		to = min(from+probeSize*(1+2*oneIf(j.opaque)), to)
	}
	j.sampled = to
	selector, period := e.samplingOf(j)
	piece, stride := to-from, to-from
	if e.effort.sampled > 0 && !j.opaque && e.effort.sampled < piece {
		piece, stride = e.effort.sampled, e.effort.stride
		j.shed = true
	}
	for ; from < to; from += stride {
		for _, a := range e.sampler.Anchors(j.body[from:min(from+piece, to)], selector, period) {
			a.Offset += from
			anchors = append(anchors, a)
			e.shard.WantKey(a.Key)
		}
	}
	return anchors
}

// choose sets a job's treatment, and reports whether it is to be sampled.
func (e *Encoder) choose(j *job) bool {
	if j.flow.rests(e.effort) {
		j.treatment, j.shed = overloaded, true
		return false
	}
	if !j.censused {
		j.opaque = isOpaque(e.sampler, j.body)
	}
	j.treatment = Searched
	if j.opaque {
		j.treatment = SearchedOpaque
	}
	if _, period := e.samplingOf(j); period == 0 {
		j.treatment = Skipped
		return false
	}
	j.shed = j.shed || !j.opaque && e.compression < e.affordable()
	return true
}

func (e *Encoder) samplingOf(j *job) (selector refrain.Selector, period int) {
	selector, period = e.options.Selector, e.options.Period
	least, lonePeriod := e.effort.period, e.options.LonePeriod
	alone := !e.shared || j.size < leastCoarse
	if j.opaque {
		selector, period = e.options.opaqueSelector(), e.options.PeriodOpaque
		least, lonePeriod = e.effort.periodOpaque, e.options.LonePeriodOpaque
		alone = j.segments == 1
	}
	if alone && lonePeriod > 0 {
		period = lonePeriod
	}
	if period > 0 && least > period {
		period, j.shed = least, true
	}
	return selector, period
}

// leastCoarse is the shortest body in which a long period leaves anchors enough.
const leastCoarse = 1000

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

// sampleLate is for a body that was expected to be all a repeat, and is not from end on.
func (e *Encoder) sampleLate(j *job, end int) {
	had := len(j.anchors)
	j.anchors = e.sample(append(e.own, j.anchors...), j, max(end, j.sampled-refrain.Window+1))
	e.shard.Fetch()
	rest := j.anchors[had:]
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
