package tier

import (
	"encoding/binary"

	"refrain/cache"
)

// The first byte of a message. docs/protocol.md has the rest.
const (
	keep   = 32 + iota // the segment that these spans of your mirror make
	load               // a segment into these spans
	answer             // to either
)

// A verdict is an answer.
type verdict byte

const (
	yes verdict = iota
	no
	later
)

const mostMessage = 1100

// IsMessage reports whether one between the stores is for a Link.
func IsMessage(message []byte) bool { return message[0] >= keep && message[0] <= answer }

type message struct {
	kind    byte
	serial  uint64
	verdict verdict
	name    name
	follows name // on its track, or zero
	spans   []cache.Span
	size    int // of those
}

func (m *message) bytes() []byte {
	out := binary.AppendUvarint([]byte{m.kind}, m.serial)
	if m.kind == answer {
		return append(out, byte(m.verdict))
	}
	out = append(out, m.name[:]...)
	if m.kind == keep {
		out = append(out, m.follows[:]...)
	}
	var end cache.Position
	for _, span := range m.spans {
		out = binary.AppendUvarint(binary.AppendVarint(out, int64(span.At-end)), uint64(span.N))
		end = span.At + cache.Position(span.N)
	}
	return out
}

// parseMessage appends to spans.
func parseMessage(bytes []byte, spans []cache.Span) (m message, ok bool) {
	r := reader{rest: bytes}
	m.kind, m.serial = r.byte(), r.uvarint(^uint64(0))
	switch m.kind {
	case answer:
		m.verdict = verdict(r.byte())
		return m, !r.broken && m.verdict <= later
	case keep:
		copy(m.name[:], r.take(len(m.name)))
		copy(m.follows[:], r.take(len(m.name)))
	case load:
		copy(m.name[:], r.take(len(m.name)))
	default:
		return m, false
	}
	var end cache.Position
	for m.spans = spans; len(r.rest) > 0 && !r.broken; {
		span := cache.Span{At: end + cache.Position(r.varint()), N: int(r.uvarint(mostSegment))}
		m.spans, m.size = append(m.spans, span), m.size+span.N
		end = span.At + cache.Position(span.N)
		wholePages := span.At.Offset() == 0 && span.N%cache.PageSize == 0
		if span.N == 0 || m.size > mostSegment || len(m.spans) > mostSpans || m.kind == load && !wholePages {
			return m, false
		}
	}
	return m, !r.broken && m.size > 0
}

// A reader takes bytes apart. After it runs out, it is broken and yields nothing.
type reader struct {
	rest   []byte
	broken bool
}

func (r *reader) take(n int) (part []byte) {
	if n > len(r.rest) {
		r.broken = true
		return nil
	}
	part, r.rest = r.rest[:n], r.rest[n:]
	return part
}

func (r *reader) byte() byte {
	if part := r.take(1); part != nil {
		return part[0]
	}
	return 0
}

func (r *reader) uvarint(most uint64) uint64 {
	value, n := binary.Uvarint(r.rest)
	if n <= 0 || value > most {
		r.broken = true
		return 0
	}
	r.rest = r.rest[n:]
	return value
}

func (r *reader) varint() int64 {
	zigzag := r.uvarint(^uint64(0))
	return int64(zigzag>>1 ^ -(zigzag & 1))
}
