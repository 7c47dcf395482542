package httpcache

import (
	"slices"

	"refrain/internal/httpcache/intercept"
)

// A pipe is the stream to and from one host of a proxied connection.
type pipe struct {
	conn   *conn
	side   intercept.Side
	number uint32

	out            []byte // waits for room
	asked, granted int
	closing        bool
	closed         bool
	written, acked uint32 // bytes
	delivered      bool   // the host has all, and the FIN
	finished       bool   // and its own FIN has been let through

	in            []byte
	wanted        int
	ended, failed bool // after all that is in, or one and then the other
}

func (p *pipe) send(kind intercept.Kind, a int, data []byte) {
	p.conn.send(intercept.Message{Kind: kind, Side: p.side, A: uint32(a), B: p.number, Data: data})
}

func (p *pipe) take(m *intercept.Message) {
	if m.B != p.number {
		return
	}
	if m.Kind != intercept.Granted {
		p.acked = m.A
	}
	switch m.Kind {
	case intercept.Received:
		p.in = append(p.in, m.Data...)
		p.wanted -= len(m.Data)
	case intercept.Granted:
		p.asked -= int(m.A)
		p.granted += int(m.A)
		waiting := p.out
		p.out = nil
		p.push(waiting)
	case intercept.Ended:
		p.ended = true
	case intercept.Delivered:
		p.delivered = true
	case intercept.Failed:
		p.failed = true
		p.out = nil
	}
}

func (p *pipe) consume(n int) {
	p.in = p.in[n:]
	if len(p.in) == 0 {
		p.in = nil
	}
}

func (p *pipe) write(data []byte) {
	p.written += uint32(len(data))
	p.push(data)
}

func (p *pipe) push(data []byte) {
	if p.failed || p.closed {
		return
	}
	if len(p.out) == 0 {
		n := min(len(data), p.granted)
		for part := range slices.Chunk(data[:n], intercept.MaxData) {
			p.send(intercept.Send, 0, part)
		}
		p.granted -= n
		data = data[n:]
	}
	p.out = append(p.out, data...)
}

// reserve asks for room for what waits, and n bytes more.
func (p *pipe) reserve(n int) {
	if short := len(p.out) + n - p.asked - p.granted; short > 0 {
		p.asked += short
		p.send(intercept.Reserve, short, nil)
	}
}

// flush asks for what the pipe needs to go on. It reads more only if that has somewhere to go.
func (p *pipe) flush(reads bool) {
	p.reserve(0)
	if p.closing && !p.closed && len(p.out) == 0 {
		p.closed = true
		p.send(intercept.Close, 0, nil)
	}
	if step := p.conn.cache.step(); reads && len(p.in) < step && p.wanted <= step/2 {
		p.wanted += step
		p.send(intercept.Want, step, nil)
	}
}

// step returns how much is asked of a host at a time. Twice that may wait for the other.
func (c *Cache) step() int {
	if c.memory > watchMemory {
		return 2 << 10
	}
	return 32 << 10
}

func (p *pipe) full() bool { return len(p.out) > 0 && len(p.out) >= 2*p.conn.cache.step() }

func (p *pipe) memory() int { return cap(p.in) + cap(p.out) }
