package edge

import "time"

// An outbox is the sending half of an endpoint: a feeder, and the bytes that the source has written.
type outbox struct {
	Feeder
	buffer  Buffer
	granted int // room beyond the queued bytes that has been promised
	asked   int // room that has not
}

// grant reserves room for what has been asked, up to twice what can be in flight, and returns how much.
func (b *outbox) grant(p *Pool) int {
	target := min(max(2*min(b.cwnd, b.Window), ChunkSize), maxQueued)
	used := b.Queued + b.granted
	n := min(b.asked, target-used)
	if n <= 0 || n < min(b.asked, target/4) {
		return 0
	}
	b.buffer.grow(p, used+n)
	n = min(n, b.buffer.Size()-used)
	b.asked -= n
	b.granted += n
	return n
}

func (b *outbox) write(p *Pool, data []byte) {
	data = data[:min(len(data), b.granted)]
	b.buffer.Write(p, b.Queued, data)
	b.Queued += len(data)
	b.granted -= len(data)
}

func (b *outbox) acknowledge(p *Pool, now time.Duration, s *Segment, window int, o *Options) {
	before := b.Queued
	b.Acknowledge(now, s.Ack, window, o, s.Bare())
	b.buffer.Consume(p, before-b.Queued)
	if before > 0 && b.Queued+b.granted == 0 {
		b.buffer.Release(p)
	}
}
