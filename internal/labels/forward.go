package labels

import (
	"time"

	"refrain/internal/tcp"
)

// A fate is what the sender does with some of a server's bytes.
type fate uint8

const (
	sent fate = iota
	withheld
	stubbed
)

// A piece is a stretch of a segment with one fate and one label.
type piece struct {
	span
	fate     fate
	fresh    bool // the server has not sent it before
	labelled bool
	part     run
}

// forward sends on those of a segment's bytes that no router has.
func (n *sender) forward(c *origin, s *segment) {
	start := c.server.position(s.Seq)
	end := start + s.length()
	news := s.Ack != c.server.ack
	c.server.hear(s, &c.client)
	if start < min(c.acked, c.server.next) {
		c.toldAck = -endless // it has missed an ACK
	}
	finished := false
	for at := start; at < end; {
		p := n.cut(c, span{at, end})
		switch p.fate {
		case sent:
			p.end = n.sendPiece(c, s, &p, s.Payload[at-start:])
			news, finished = false, p.end == end
		case stubbed:
			n.noteStub(c, &p)
		}
		n.count(c, &p)
		at = p.end
	}
	if end > c.server.next {
		c.freshAt = n.now
		c.watch(n.now, span{start, end}, c.mss)
	}
	c.server.next = max(c.server.next, end+bit(s.Has(tcp.FIN)))
	if !finished && (news || s.Has(tcp.FIN)) {
		n.sendRest(c, s, end)
	}
}

// cut returns the first piece of some bytes.
func (n *sender) cut(c *origin, bytes span) piece {
	at := bytes.start
	p := piece{span: bytes, fresh: at >= c.server.next}
	if !p.fresh {
		p.end = min(p.end, c.server.next)
	}
	if r := c.runs.from(at); r != nil && at < r.start {
		p.end = min(p.end, r.start)
	} else if r != nil {
		p.labelled, p.part = true, r.part(at)
		p.end = min(p.end, p.part.end)
		c.begin(&p.part)
	}
	skipped, until := c.skipped.at(at)
	switch {
	case at < c.acked:
		p.fate, p.end = withheld, min(p.end, c.acked)
	case !p.fresh && c.resendsTooSoon(n.now):
		p.fate = withheld
	case !p.fresh:
		c.heedResend(at, n.now)
		if skipped { // routers have sent it in vain, and the server would mend the rest a timeout at a time
			c.skipped = spans{}
		}
	case skipped:
		p.fate, p.end = withheld, min(p.end, until)
	default:
		p.end = min(p.end, until)
		n.considerStub(c, &p)
	}
	return p
}

// begin lets the start of a part cross unasked: routers learn of it that way.
func (c *origin) begin(part *run) {
	if c.asked <= part.start {
		c.asked = min(part.start+c.grant(), part.end)
		c.allowed = max(c.allowed, c.asked)
	}
}

// resendsTooSoon reports whether the server has had no time to miss an ACK. Catching up has taught it the LAN's round trip.
func (c *origin) resendsTooSoon(now time.Duration) bool {
	const delayedACK = 40 * time.Millisecond
	return c.helped && !c.losing && now-c.freshAt < c.roundTrip*3/2+stubEvery+delayedACK
}

func (n *sender) count(c *origin, p *piece) {
	if !p.fresh {
		return
	}
	size := uint64(p.end - p.start)
	if p.labelled {
		c.labelled += size
		n.counters.LabelledBytes += size
	}
	if p.fate != sent {
		c.withhold(n.now, p.start)
		c.helped = true
		c.spared += size
		n.counters.WithheldBytes += size
	}
}

// sendPiece sends as much of a piece as fits in a segment, and returns where that ends. The payload starts with the piece.
func (n *sender) sendPiece(c *origin, s *segment, p *piece, payload []byte) (end int64) {
	if c.stubDue {
		n.sendStub(c)
	}
	options, size := s.packOptions(n.options[:0]), p.end-p.start
	if p.labelled && !c.narrow && len(options)+dataSize <= maxOptions {
		size = min(size, c.mss, c.mss+c.optionRoom()-int64(padded(len(options)+dataSize)))
		d := dataOption{label: p.part.label, offset: p.part.offsetOf(p.start), length: size}
		if !p.part.open {
			d.promised = p.part.end - p.start - size
		}
		options = d.appendTo(options)
		n.noteCrossing(c, d)
	} else if size == s.length() {
		n.link.pass(s.Frame)
		return p.end
	}
	h := s.Header
	h.Seq = c.server.seq(p.start)
	if size < int64(len(payload)) {
		h.Flags &^= tcp.FIN | tcp.PSH
	}
	n.link.resend(s, h, options, payload[:size])
	return p.start + size
}

// sendRest sends what a segment says apart from its bytes, which end at the given position.
func (n *sender) sendRest(c *origin, s *segment, end int64) {
	h := s.Header
	if !s.Has(tcp.FIN) {
		end = max(end, c.acked) // or the client would take it for an old one
	} else if c.stubDue {
		n.sendStub(c)
	}
	h.Seq = c.server.seq(end)
	n.link.resend(s, h, s.packOptions(n.options[:0]), nil)
}
