package labels

import (
	"time"

	"refrain/internal/tcp"
)

// The viewers of a live stream all want bytes that their router does not have yet. So the sender
// lets the first copy cross, and sends the others a stub: a DATA option without its bytes.
const (
	stubEvery = 20 * time.Millisecond
	// A router asks only for what it lacks, so only bytes that crossed about then can be stubbed.
	recently = time.Second
	// After a stub has failed, a connection gets none for so long.
	shyness = 5 * time.Second
)

// A crossing is a stretch of a label's bytes that have been sent by way of one router.
type crossing struct {
	label  uint64
	router uint16
	span
	recent, mark int64 // where end was two rounds ago, and one
	roundAt      time.Duration
}

func (n *sender) crossing(label uint64, router uint16) (x *crossing, matches bool) {
	x = &n.crossed[(label+uint64(router))%uint64(len(n.crossed))]
	if age := n.now - x.roundAt; age > recently {
		x.recent, x.mark = x.mark, x.end
		x.roundAt = n.now
		if age > 2*recently {
			x.recent = x.end
		}
	}
	return x, x.label == label && x.router == router
}

func (n *sender) noteCrossing(c *origin, d dataOption) {
	if !c.steered {
		return
	}
	x, matches := n.crossing(d.label, c.router)
	over := x.recent == x.end && d.promised > 0
	if !matches || over || d.offset > x.end {
		*x = crossing{d.label, c.router, span{d.offset, d.offset}, d.offset, d.offset, n.now}
	}
	x.end = max(x.end, d.offset+d.length)
}

// considerStub makes a stub of as much of a fresh piece as the connection's router has been sent.
func (n *sender) considerStub(c *origin, p *piece) {
	if !p.labelled || !c.steered || n.now < c.shyTill {
		return
	}
	x, matches := n.crossing(p.part.label, c.router)
	from, offset := x.recent, p.part.offsetOf(p.start)
	if p.part.open { // of which the router cannot know in advance
		from = x.start
	}
	if matches && from <= offset && offset < x.end {
		p.fate, p.end = stubbed, min(p.end, p.start+x.end-offset)
	}
}

func (n *sender) noteStub(c *origin, p *piece) {
	offset := p.part.offsetOf(p.start)
	if c.stub.end == p.start && c.stub.label == p.part.label && c.stub.offsetOf(p.start) == offset {
		c.stub.end = p.end
	} else {
		if c.stubDue {
			n.sendStub(c)
		}
		c.stub = run{span: p.span, label: p.part.label, offset: offset}
	}
	c.stubDue = true
}

// sendStub repeats all that the client still lacks, in case the last stub was lost.
func (n *sender) sendStub(c *origin) {
	c.stubDue, c.stubAt = false, n.now+stubEvery
	start := max(c.stub.start, c.acked)
	if start >= c.stub.end {
		return
	}
	d := dataOption{label: c.stub.label, offset: c.stub.offsetOf(start), promised: c.stub.end - start}
	options := d.appendTo(c.timeOption(n.options[:0], &c.server, &c.client))
	n.link.send(&c.server.path, tcp.Header{Seq: c.server.seq(start), Ack: c.server.ack, Flags: tcp.ACK, Window: c.server.window}, options, nil)
}

func (c *origin) heedResend(position int64, now time.Duration) {
	if c.stub.start <= position && position < c.stub.end {
		c.shyTill = now + shyness
	}
}
