package edge

// A receiver is the receiving half of an endpoint.
type receiver struct {
	Reassembly
	buffer Buffer
	limit  int
	base   uint32 // of the buffer's first byte
	edge   uint32 // of the window that was last offered
	wanted int    // bytes that the reader has room for

	fin    bool
	finSeq uint32
	told   bool // the reader, of the FIN
}

func newReceiver(seq uint32, limit int) receiver {
	return receiver{base: seq, Reassembly: Reassembly{Next: seq}, edge: seq, limit: limit}
}

func (r *receiver) waiting() int { return int(r.Next - r.base) }

func (r *receiver) ended() bool { return r.fin && r.Next == r.finSeq }

// accept keeps what is new in a segment, if there is room.
func (r *receiver) accept(p *Pool, s *Segment) {
	start := s.Seq
	end := s.End()
	data := s.Payload
	if Before(end, r.Next) || int(end-r.base) > r.limit || r.fin && Before(r.finSeq, end) {
		return
	}
	if Before(start, r.Next) {
		start, data = r.Next, data[r.Next-start:]
	}
	if len(data) > 0 {
		r.buffer.grow(p, int(end-r.base))
		if r.buffer.Size() < int(end-r.base) || !r.Note(start, end) {
			return
		}
		r.buffer.Write(p, int(start-r.base), data)
	}
	if s.Flags&FIN != 0 {
		r.fin, r.finSeq = true, end
	}
}

// read moves waiting bytes to dst, and returns how many.
func (r *receiver) read(p *Pool, dst []byte) int {
	n := min(len(dst), r.waiting(), r.wanted)
	r.buffer.Read(p, 0, dst[:n])
	r.buffer.Consume(p, n)
	r.base += uint32(n)
	r.wanted -= n
	if r.waiting() == 0 && !r.HasGap() {
		r.buffer.Release(p)
	}
	return n
}

func (r *receiver) offered() int { return max(int(int32(r.edge-r.Next)), 0) }

// window is not backed by reserved memory. It is a share of what is spare, so that all seldom want theirs at once.
func (r *receiver) window(p *Pool) int {
	room := min(r.limit, max(r.buffer.Size(), ChunkSize)+p.spare()*ChunkSize/8)
	return max(room-r.waiting(), r.offered())
}
