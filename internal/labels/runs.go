package labels

import "slices"

// A run is a stretch of a connection's bytes that have one label.
type run struct {
	span
	label  uint64
	offset int64 // of the first byte, within the label
	open   bool  // the server has not said where it ends, so only what it has sent is certain
}

func (r *run) offsetOf(position int64) int64 { return r.offset + position - r.start }

// part returns the piece around a position that has one label on the wire.
func (r *run) part(position int64) run {
	index := r.offsetOf(position) / partSize
	base := r.start - r.offset + index*partSize
	start := max(r.start, base)
	return run{span{start, min(r.end, base+partSize)}, r.label + uint64(index), start - base, r.open}
}

// locate returns the position of an offset of a label on the wire, if that is in the run or at its end.
func (r *run) locate(label uint64, offset int64) (position int64, ok bool) {
	index := label - r.label
	if index > uint64(r.offsetOf(r.end)/partSize) {
		return 0, false
	}
	position = r.start - r.offset + int64(index)*partSize + offset
	return position, r.start <= position && position <= r.end
}

// runs are those of a connection that the client has yet to get past, in order.
type runs struct {
	slots [16]run
	count int
}

func (r *runs) all() []run { return r.slots[:r.count] }

// last returns nil if there is none.
func (r *runs) last() *run {
	if r.count == 0 {
		return nil
	}
	return &r.slots[r.count-1]
}

// add reports false if there is no room for the run, or if it does not come after the others.
func (r *runs) add(added run) bool {
	if r.count == len(r.slots) || r.count > 0 && added.start < r.last().end {
		return false
	}
	r.slots[r.count] = added
	r.count++
	return true
}

// from returns the run that holds the position or, failing that, the next one or nil.
func (r *runs) from(position int64) *run {
	for i := range r.count {
		if position < r.slots[i].end {
			return &r.slots[i]
		}
	}
	return nil
}

// holding returns the run that holds the position, or nil.
func (r *runs) holding(position int64) *run {
	if found := r.from(position); found != nil && found.start <= position {
		return found
	}
	return nil
}

func (r *runs) dropBefore(position int64) {
	r.count = len(slices.DeleteFunc(r.all(), func(old run) bool { return old.end < position }))
}
