package custody

import (
	"sync/atomic"

	"refrain/internal/edge"
)

// mostHeld bounds one direction of a connection at one node, and so what it moves in a round trip.
const mostHeld = 32 << 20

// Memory holds the bytes in custody. Each direction of a connection is promised one chunk, so that it can always
// move, and may take more only while it has less than half of what is spare. So many slow readers cannot take it all.
type Memory struct {
	pool     *edge.Pool
	promised atomic.Int64 // chunks that have not been taken
}

// NewMemory takes all of bytes.
func NewMemory(bytes []byte) *Memory { return &Memory{pool: edge.NewPool(bytes)} }

func (m *Memory) spare() int { return m.pool.Free() - int(m.promised.Load()) }

// limit returns the most bytes for one direction.
func (m *Memory) limit() int { return min(max(m.spare()/2, 1)*edge.ChunkSize, mostHeld) }

// admit promises a new connection its chunks, unless those that are there need the rest.
func (m *Memory) admit() bool {
	if m.spare() < 2+m.pool.Chunks()/8 {
		return false
	}
	m.promised.Add(2)
	return true
}

// A pipe is one direction of a connection: the bytes that have come from one side, until the other has acknowledged them.
type pipe struct {
	edge.Reassembly
	buffer   edge.Buffer
	base     uint32 // of the buffer's first byte
	edge     uint32 // of the window that was last offered
	promised bool

	fin, finAcked bool // the second by the host at the far end of the pipe
	finSeq        uint32

	urgent    bool
	urgentSeq uint32
}

func (p *pipe) start(seq uint32) {
	*p = pipe{Reassembly: edge.Reassembly{Next: seq}, base: seq, edge: seq, promised: p.promised}
}

func (p *pipe) held() int    { return int(p.Next - p.base) }
func (p *pipe) ended() bool  { return p.fin && p.Next == p.finSeq }
func (p *pipe) offered() int { return max(int(int32(p.edge-p.Next)), 0) }

// ack returns the number to acknowledge. A clean close must mean that the bytes have arrived, so a FIN is never acknowledged early.
func (p *pipe) ack() uint32 {
	if p.finAcked {
		return p.Next + 1
	}
	return p.Next
}

// room returns how many more bytes it could take now.
func (p *pipe) room(m *Memory) int {
	return max(p.buffer.Size(), m.limit()-edge.ChunkSize, p.least()) - p.held()
}

func (p *pipe) least() int {
	if p.buffer.Chunks() == 0 {
		return edge.ChunkSize
	}
	return 0
}

// accept keeps what is new in a segment, as far as there is room. It reports whether there was for all of it.
func (p *pipe) accept(m *Memory, s *edge.Segment) (whole bool) {
	start, end := s.Seq, s.End()
	if !p.promised || edge.Before(end, p.Next) || p.fin && edge.Before(p.finSeq, end) {
		return true
	}
	data := s.Payload
	if edge.Before(start, p.Next) {
		start, data = p.Next, data[p.Next-start:]
	}
	if len(data) > 0 {
		offset := int(start - p.base)
		fitting := min(p.grow(m, offset+len(data))-offset, len(data))
		if fitting <= 0 || !p.Note(start, start+uint32(fitting)) {
			p.consume(m, 0)
			return false
		}
		p.buffer.Write(m.pool, offset, data[:fitting])
		if s.Flags&edge.URG != 0 && (!p.urgent || edge.Before(p.urgentSeq, s.Urgent())) {
			p.urgent, p.urgentSeq = true, s.Urgent()
		}
		if fitting < len(data) {
			return false
		}
	}
	if s.Flags&edge.FIN != 0 && !p.fin {
		p.fin, p.finSeq = true, end
	}
	return true
}

// grow tries to make room for size bytes, and returns how many there is room for.
func (p *pipe) grow(m *Memory, size int) int {
	for p.buffer.Size() < size && size <= 2*mostHeld {
		first := p.buffer.Chunks() == 0
		if !first && p.buffer.Chunks()*edge.ChunkSize >= m.limit() || !p.buffer.Extend(m.pool) {
			break
		}
		if first {
			m.promised.Add(-1)
		}
	}
	return p.buffer.Size()
}

// consume frees n bytes that the other side has acknowledged.
func (p *pipe) consume(m *Memory, n int) {
	if p.buffer.Chunks() == 0 {
		return
	}
	p.base += uint32(n)
	p.urgent = p.urgent && edge.Before(p.base, p.urgentSeq)
	if p.held() > 0 || p.HasGap() {
		p.buffer.Consume(m.pool, n)
		return
	}
	m.promised.Add(1)
	p.buffer.Release(m.pool)
}

// close gives up its memory and its promise, and returns the bytes that it held.
func (p *pipe) close(m *Memory) (held int) {
	held = p.held()
	if p.promised && p.buffer.Chunks() == 0 {
		m.promised.Add(-1)
	}
	p.buffer.Release(m.pool)
	p.Reassembly = edge.Reassembly{Next: p.Next}
	p.base, p.promised = p.Next, false
	return held
}

// headers writes those of a segment that begins at seq.
func (p *pipe) headers(path *edge.Path, dst []byte, seq, ack uint32, flags uint8, window uint16) []byte {
	distance := p.urgentSeq - seq
	if !p.urgent || distance == 0 || distance > 0xffff {
		return path.Start(dst, seq, ack, flags, window)
	}
	frame := path.Start(dst, seq, ack, flags|edge.URG, window)
	frame[len(frame)-2], frame[len(frame)-1] = byte(distance>>8), byte(distance)
	return frame
}

// appendBytes appends n of them from seq on.
func (p *pipe) appendBytes(m *Memory, frame []byte, seq uint32, n int) []byte {
	frame = frame[:len(frame)+n]
	p.buffer.Read(m.pool, int(seq-p.base), frame[len(frame)-n:])
	return frame
}
