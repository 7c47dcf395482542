package tcp

// A Stream is one direction of a connection: the bytes that have come from one side, until the other has them.
type Stream struct {
	Start, Next uint32 // of the bytes that it holds in order
	Edge        uint32 // of the window that was last offered
	// FinAcked says that the end has reached the reader. A clean close must mean that, so no FIN is acknowledged before.
	FinAcked bool

	pool     *Pool // nil while it is closed
	buffer   buffer
	reserved int     // room beyond Next
	early    ranges  // have come ahead of a gap
	newest   uint32  // of those
	few      [8]span // is the room of early, until it needs a list
	list     int32

	fin, urgent       bool
	finSeq, urgentSeq uint32
}

// Open starts a stream that is closed.
func (s *Stream) Open(pool *Pool, seq uint32) {
	*s = Stream{Start: seq, Next: seq, Edge: seq, pool: pool}
	s.early = s.few[:0]
	pool.kept.Add(pool.promise)
}

// Close gives up its bytes and its memory. Its numbers stay.
func (s *Stream) Close() {
	if s.IsOpen() {
		s.early = s.early[:0]
		s.release()
		s.pool.kept.Add(-s.pool.promise)
	}
	s.Start, s.pool = s.Next, nil
	s.reserved = 0
}

// IsOpen reports whether it takes bytes.
func (s *Stream) IsOpen() bool { return s.pool != nil }

// Held returns how many bytes it has in order.
func (s *Stream) Held() int { return int(s.Next - s.Start) }

// HasGap reports whether bytes beyond Next have come.
func (s *Stream) HasGap() bool { return len(s.early) > 0 }

// Ended reports whether it has had a FIN, and all before that.
func (s *Stream) Ended() bool { return s.fin && s.Next == s.finSeq }

// Delivered reports whether the reader has all that has come, with the FIN if there was one.
func (s *Stream) Delivered() bool { return s.Held() == 0 && (!s.Ended() || s.FinAcked) }

// Last returns the number after all that has come in order, counting the FIN.
func (s *Stream) Last() uint32 {
	if s.Ended() {
		return s.Next + 1
	}
	return s.Next
}

// Ack returns the number to acknowledge.
func (s *Stream) Ack() uint32 {
	if s.FinAcked {
		return s.Last()
	}
	return s.Next
}

// Offered returns what is left of the last window.
func (s *Stream) Offered() int { return max(Distance(s.Next, s.Edge), 0) }

// Room returns how many more bytes it could take now. The memory is not set aside.
func (s *Stream) Room() int {
	switch {
	case !s.IsOpen():
		return 0
	case s.buffer.chunks == 0:
		return max(s.pool.limit()-1, 1) * ChunkSize
	}
	return max(s.buffer.size(), (s.pool.limit()-1)*ChunkSize) - s.Held()
}

// Accept keeps what is new in a segment, as far as there is room. It reports whether there was for all of it.
func (s *Stream) Accept(segment *Segment) (whole bool) {
	start, end := Later(segment.Seq, s.Next), segment.End()
	if !s.IsOpen() || Before(end, s.Next) || s.fin && Before(s.finSeq, end) {
		return true
	}
	if data := segment.Payload[start-segment.Seq:]; len(data) > 0 && !s.keep(start, data) {
		return false
	}
	if urgent := segment.Seq + uint32(segment.Urgent); segment.Has(URG) && (!s.urgent || Before(s.urgentSeq, urgent)) {
		s.urgent, s.urgentSeq = true, urgent
	}
	if segment.Has(FIN) && !s.fin && !Before(end, s.early.end(s.Next)) {
		s.fin, s.finSeq = true, end
	}
	return true
}

func (s *Stream) keep(seq uint32, data []byte) (whole bool) {
	offset := int(seq - s.Start)
	fitting := min(s.grow(offset+len(data))-offset, len(data))
	switch end := seq + uint32(fitting); {
	case fitting > 0 && seq == s.Next:
		s.Next = s.early.advance(end)
		s.returnList()
	case fitting > 0 && s.noteEarly(span{seq, end}):
		s.newest = seq
	default:
		s.Consume(0)
		return false
	}
	s.buffer.write(s.pool, offset, data[:fitting])
	return fitting == len(data)
}

// noteEarly reports false if there would be too many gaps. A sender's slow start can leave one after every other segment.
func (s *Stream) noteEarly(bytes span) bool {
	if len(s.early) == len(s.few) && cap(s.early) == len(s.few) {
		if list, ok := s.pool.freeLists.take(); ok {
			s.list, s.early = list, append(s.pool.lists[list][:0], s.early...)
		}
	}
	return s.early.add(bytes)
}

func (s *Stream) returnList() {
	if len(s.early) == 0 && cap(s.early) > len(s.few) {
		s.pool.freeLists.give(s.list)
		s.early = s.few[:0]
	}
}

// grow tries to make room for size bytes, and returns how many there is room for.
func (s *Stream) grow(size int) int {
	for s.buffer.size() < size && size <= 2*MaxHeld && s.buffer.chunks < s.pool.limit() && s.buffer.extend(s.pool) {
		if s.buffer.chunks == 1 {
			s.pool.kept.Add(-s.pool.promise)
		}
	}
	return s.buffer.size()
}

// Reserve sets aside room for up to n more bytes that will be written, and returns how many.
func (s *Stream) Reserve(n int) int {
	used := s.Held() + s.reserved
	n = min(n, s.grow(used+n)-used)
	s.reserved += n
	return n
}

// Reserved returns the room that has been set aside and not written to.
func (s *Stream) Reserved() int { return s.reserved }

// Write adds bytes, as far as room has been set aside.
func (s *Stream) Write(data []byte) {
	data = data[:min(len(data), s.reserved)]
	s.buffer.write(s.pool, s.Held(), data)
	s.Next += uint32(len(data))
	s.reserved -= len(data)
}

// End puts a FIN after what has been written.
func (s *Stream) End() {
	s.fin, s.finSeq = true, s.Next
	s.reserved = 0
}

// Read fills dst with bytes that it holds.
func (s *Stream) Read(seq uint32, dst []byte) { s.buffer.read(s.pool, int(seq-s.Start), dst) }

// Consume frees the first n bytes.
func (s *Stream) Consume(n int) {
	s.Start += uint32(n)
	s.urgent = s.urgent && Before(s.Start, s.urgentSeq)
	if s.Held() == 0 && !s.HasGap() && s.reserved == 0 {
		s.release()
		return
	}
	s.buffer.consume(s.pool, n)
}

func (s *Stream) release() {
	s.returnList()
	if s.buffer.chunks > 0 {
		s.pool.kept.Add(s.pool.promise)
		s.buffer.release(s.pool)
	}
}

// Acknowledge frees what its reader has, and returns how many bytes that is.
func (s *Stream) Acknowledge(ack uint32) int {
	n := min(max(Distance(s.Start, ack), 0), s.Held())
	s.Consume(n)
	if s.Ended() && ack == s.Last() {
		s.FinAcked = true
		s.Close()
	}
	return n
}

// MarkUrgent adds the urgent pointer to the header of a segment of the stream, if it has one.
func (s *Stream) MarkUrgent(h *Header) {
	if distance := s.urgentSeq - h.Seq; s.urgent && 0 < distance && distance <= 0xffff {
		h.Flags |= URG
		h.Urgent = uint16(distance)
	}
}
