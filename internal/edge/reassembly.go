package edge

// maxIslands bounds the runs of bytes that have come ahead of a gap.
const maxIslands = 16

type span struct{ start, end uint32 }

// A Reassembly knows which bytes of a stream have come.
type Reassembly struct {
	Next    uint32           // the first that has not
	islands [maxIslands]span // the newest first
	count   int
}

// Note joins bytes that have come, none of them before Next, to those that it touches. It reports false if that would make too many.
func (r *Reassembly) Note(start, end uint32) bool {
	s := span{start, end}
	kept := 0
	for _, island := range r.islands[:r.count] {
		if Before(island.end, s.start) || Before(s.end, island.start) {
			r.islands[kept] = island
			kept++
			continue
		}
		if Before(island.start, s.start) {
			s.start = island.start
		}
		if Before(s.end, island.end) {
			s.end = island.end
		}
	}
	r.count = kept
	switch {
	case s.start == r.Next:
		r.Next = s.end
	case kept == maxIslands:
		return false
	default:
		copy(r.islands[1:], r.islands[:kept])
		r.islands[0] = s
		r.count++
	}
	return true
}

// HasGap reports whether bytes beyond Next have come.
func (r *Reassembly) HasGap() bool { return r.count > 0 }

// AppendSACK appends the option that names the newest of them, if there are any.
func (r *Reassembly) AppendSACK(frame []byte) []byte {
	blocks := min(r.count, 3)
	if blocks == 0 {
		return frame
	}
	frame = append(frame, optionNone, optionNone, optionSACK, byte(2+8*blocks))
	for _, island := range r.islands[:blocks] {
		frame = be.AppendUint32(be.AppendUint32(frame, island.start), island.end)
	}
	return frame
}
