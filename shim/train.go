package shim

import (
	"encoding/binary"
	"math/bits"

	"refrain/internal/packet"
	"refrain/internal/protocol"
)

// A train is consecutive segments of one TCP flow, all of one size but for a shorter last one. Its record starts with
// protocol.Train and a byte with these bits and its segments less one. The first header is coded as any other.
const (
	hasSize = 1 << 6 // its segments do not fill 1500 bytes of IP
	hasMask = 1 << 7 // their headers differ in more than follows from their places, and the checksum

	usualMTU = 1500
)

// offsets returns where IP and TCP begin, for the usual layouts. For others it is wrong, which only makes the mask longer.
func (h *header) offsets() (network, transport int) {
	network = packet.EthernetSize
	if binary.BigEndian.Uint16(h[network-2:]) == packet.TypeVLAN {
		network += 4
	}
	if binary.BigEndian.Uint16(h[network-2:]) == packet.TypeIPv6 {
		return network, network + packet.IPv6Size
	}
	return network, network + packet.IPv4Size
}

// advance moves a header on by so many segments and bytes, or back.
func (h *header) advance(segments, bytes int) {
	be := binary.BigEndian
	network, transport := h.offsets()
	if transport-network == packet.IPv4Size {
		be.PutUint16(h[network+4:], be.Uint16(h[network+4:])+uint16(segments))
	}
	be.PutUint32(h[transport+4:], be.Uint32(h[transport+4:])+uint32(bytes))
}

// usualSegments returns what a train's record need not say.
func (h *header) usualSegments(split int) (size int, checksum mask) {
	network, transport := h.offsets()
	return network + usualMTU - split, firstBytes(transport + 18).without(firstBytes(transport + 16)).and(firstBytes(split))
}

// mayLead reports whether other segments can follow this one.
func (j *job) mayLead() bool {
	f := j.frame
	return f.Protocol == packet.TCP && f.HasPorts() && !f.Fragment && f.Payload <= maxHeader && f.End == len(f.Bytes) && f.End-f.Payload >= leastSegment
}

const (
	// leastSegment keeps out frames whose payload is better coded with their header.
	leastSegment = 256
	// censusEvery is after how many segments a train may end because its kind of bytes has.
	censusEvery = 4
)

// couple adds a segment to a train that it goes on with.
func (e *Encoder) couple(train, j *job) bool {
	first, f := train.frame, j.frame
	size, full := f.End-f.Payload, first.End-first.Payload
	alike := f.Flow == first.Flow && f.Payload == first.Payload && f.Transport == first.Transport && f.Accelerated == first.Accelerated
	if !alike || !train.open || f.Fragment || f.Protocol != packet.TCP || f.End != len(f.Bytes) || size == 0 || size > full || train.size+size > train.most {
		return false
	}
	if sequenceOf(f) != sequenceOf(first)+uint32(train.size) || !e.flows.Holds(train.slot, f) {
		return false
	}
	if train.censused && train.segments%censusEvery == 0 && size == full && isOpaque(e.sampler, j.payload()) != train.opaque {
		return false
	}
	train.flow.sequence += uint32(size)
	e.jobs[train.last].next = j
	train.last = j.index
	train.segments++
	train.size += size
	train.open = size == full
	return true
}

func sequenceOf(f *packet.Frame) uint32 { return binary.BigEndian.Uint32(f.Bytes[f.Transport+4:]) }

// gather joins a train's payloads.
func (e *Encoder) gather(train *job) []byte {
	start := len(e.bodies)
	for j := train; j != nil; j = j.next {
		e.bodies = append(e.bodies, j.frame.Bytes[train.split:]...)
	}
	return e.bodies[start:]
}

// appendSegments writes how the later headers differ from first, and completes the byte that counts them.
func (e *Encoder) appendSegments(record []byte, count *byte, train *job, first *header) []byte {
	split, size := train.split, len(train.frame.Bytes)-train.split
	later := e.headers[:train.segments-1]
	j := train.next
	for i := range later {
		frame := j.frame.Bytes
		copy(later[i][:], frame[:split])
		fold(later[i][:], frame[:split], len(frame), false)
		later[i].advance(-1-i, -(1+i)*size)
		j = j.next
	}
	usualSize, checksum := first.usualSegments(split)
	varying := checksum
	for i := range later {
		varying = varying.or(later[i].differences(first, split))
	}
	*count = byte(len(later))
	if size != usualSize {
		*count |= hasSize
		record = binary.AppendUvarint(record, uint64(size))
	}
	if varying != checksum {
		*count |= hasMask
		record = appendMask(record, varying.without(checksum), split)
	}
	for i := range later {
		record = later[i].appendFew(record, varying)
	}
	return record
}

// appendFew is appendMarked for a mask with few bits.
func (h *header) appendFew(record []byte, m mask) []byte {
	for half, word := range [...]uint64{m.low, m.high} {
		for ; word != 0; word &= word - 1 {
			record = append(record, h[64*half+bits.TrailingZeros64(word)])
		}
	}
	return record
}

// setFew undoes that, and returns the bytes that are left.
func (h *header) setFew(bytes []byte, m mask) []byte {
	for half, word := range [...]uint64{m.low, m.high} {
		for ; word != 0; word &= word - 1 {
			h[64*half+bits.TrailingZeros64(word)], bytes = bytes[0], bytes[1:]
		}
	}
	return bytes
}

// segments is what a decoder has read of a train's later headers.
type segments struct {
	count, size int
	varying     mask
	bytes       []byte
}

// segments reads what appendSegments wrote.
func (r *reader) segments(count byte, first *header, split int) (s segments) {
	s.count = framesIn(count)
	s.size, s.varying = first.usualSegments(split)
	if count&hasSize != 0 {
		s.size = r.count(MaxFrame - split)
	}
	if count&hasMask != 0 {
		s.varying = s.varying.or(r.mask(split))
	}
	s.bytes = r.cut((s.count - 1) * s.varying.count())
	return s
}

func framesIn(count byte) int { return 1 + int(count)%protocol.MaxFrames }

// countFrames returns how many a record has that is no block.
func countFrames(record []byte) int {
	if record, _ = protocol.CutAccelerated(record); len(record) > 1 && record[0] == protocol.Train {
		return framesIn(record[1])
	}
	return 1
}

// deliverTrain cuts a body into frames.
func (d *Decoder) deliverTrain(out *protocol.Output, body []byte, cost int) {
	p := &d.parsed
	differences := p.segments.bytes
	for i := range p.segments.count {
		payload := body[i*p.segments.size : min((i+1)*p.segments.size, len(body))]
		size := p.split + len(payload)
		frame := d.room(out.Buffer(p.accelerated), max(size, maxHeader))
		h := (*header)(frame)
		*h = d.folded
		if i > 0 {
			differences = h.setFew(differences, p.segments.varying)
			h.advance(i, i*p.segments.size)
		}
		copy(frame[p.split:], payload)
		fold(frame, frame[:p.split], size, true)
		out.Deliver(frame[:size], share(cost, i, p.segments.count), p.accelerated)
	}
}

// share returns the i-th of n parts of a cost.
func share(cost, i, n int) int { return cost*(i+1)/n - cost*i/n }
