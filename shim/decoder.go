package shim

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"

	"refrain/cache"
	"refrain/internal/protocol"
)

// The reasons why a record yields no frame.
var (
	ErrMalformed = errors.New("the record is malformed")
	ErrMissing   = errors.New("the record refers to bytes that have not arrived or are gone")
	ErrChecksum  = errors.New("the rebuilt frame fails its checksum")
)

// A Decoder rebuilds the frames of one lane. It accepts any bytes.
type Decoder struct {
	*decoding
	folded header
	bases  []receivedBase
	mirror *cache.Mirror
	stream streamReader
	lender *lender // nil unless the stores work both ways
	demand protocol.Demand
}

// parsed is what a record says, besides its header, matches and placements.
type parsed struct {
	flags       byte
	accelerated bool
	split       int
	usual       mask
	defined     uint16
	segments    segments // none unless it is a train
	checksum    uint32
	matched     int
	literals    []byte
}

type receivedBase struct {
	base
	since uint64   // the order of its definition
	_     [32]byte // to whole cache lines
}

// NewDecoder returns a decoder that reads and writes mirror.
func NewDecoder(mirror *cache.Mirror) *Decoder { return newDecoder(newDecoding(), mirror, fullRoom) }

func newDecoder(memory *decoding, mirror *cache.Mirror, room protocol.Room) *Decoder {
	d := &Decoder{decoding: memory, mirror: mirror}
	d.Fit(room)
	return d
}

// Reset starts afresh for a new encoder.
func (d *Decoder) Reset() {
	clear(d.bases)
	d.lender = nil
	d.stream.number, d.stream.intact = 0, false
}

// Decode rebuilds a record's frame, in dst if it fits, and reports whether all that
// the record asked to be remembered was. A record may be decoded at most once.
//
// Records may come in any order. Their order is a number above zero that never
// falls from one to the next as they were made; equal ones must come in sequence.
func (d *Decoder) Decode(dst, record []byte, order uint64) (frame []byte, applied bool, err error) {
	if err = d.parse(record, order); err != nil {
		return nil, false, err
	}
	if d.parsed.segments.count > 0 || d.parsed.accelerated {
		return nil, false, ErrMalformed
	}
	return d.decodeFrame(dst, order)
}

// DecodeBatch is Decode for this module's own stages, and for any record. If one that mayWait lacks what it refers to, it is early, and has had no effect.
func (d *Decoder) DecodeBatch(out *protocol.Output, record []byte, order uint64, mayWait bool) (applied, early bool) {
	d.demand.Records++
	if d.decodeUsual(out, record, order) {
		return true, false
	}
	if protocol.IsBlock(record) {
		return d.decodeBlock(out, record, order, mayWait)
	}
	applied, err := d.decodeFrames(out, record, nil, order, len(record))
	if err == nil {
		return applied, false
	}
	if early = mayWait && errors.Is(err, ErrMissing); !early {
		out.Drop(countFrames(record), err)
	}
	return false, early
}

// decodeFrames takes a record that is no block, with the literals that a block has for it.
func (d *Decoder) decodeFrames(out *protocol.Output, record, shared []byte, order uint64, cost int) (applied bool, err error) {
	if err = d.parse(record, order); err != nil {
		return false, err
	}
	p := &d.parsed
	if len(shared) > 0 {
		if len(p.literals) > 0 || p.flags>>protocol.CompressionShift != 0 {
			return false, ErrMalformed
		}
		p.literals = shared
	}
	if p.segments.count > 0 {
		return d.decodeTrain(out, order, cost)
	}
	frame, applied, err := d.decodeFrame(out.Buffer(p.accelerated), order)
	if err == nil {
		out.Deliver(frame, cost, p.accelerated)
	}
	return applied, err
}

// mustWait reports whether a record refers to anything that has not come.
func (d *Decoder) mustWait(record []byte, order uint64) bool {
	if err := d.parse(record, order); err != nil {
		return errors.Is(err, ErrMissing)
	}
	return slices.ContainsFunc(d.matches, func(m match) bool { return m.at < cache.Borrowed && !d.mirror.Has(m.at, m.n) })
}

func (d *Decoder) parse(record []byte, order uint64) (err error) {
	p := &d.parsed
	var r reader
	r.rest, p.accelerated = protocol.CutAccelerated(record)
	p.flags = r.take(1)[0]
	train, count := p.flags == protocol.Train, byte(0)
	if train {
		count = r.take(1)[0]
		p.flags = r.take(1)[0]
	}
	p.split, p.usual = 0, mask{}
	p.segments.count = 0
	if form := p.flags & protocol.HeaderForm; form != 0 {
		if p.split, p.usual, err = d.readHeader(&r, form, order); err != nil {
			return err
		}
	}
	p.defined, p.matched = 0, 0
	if p.flags&protocol.Defines != 0 {
		p.defined = le.Uint16(r.take(2))
	}
	if train {
		p.segments = r.segments(count, &d.folded, p.split)
	}
	var last cache.Position
	d.placements, d.matches = d.placements[:0], d.matches[:0]
	if p.flags&protocol.Stored != 0 {
		d.placements, last = r.placements(d.placements)
	}
	if p.flags&protocol.Matched != 0 {
		p.checksum = le.Uint32(r.take(4))
		d.matches, p.matched = r.matches(d.matches, last)
	}
	p.literals = r.rest
	if r.broken || int(p.defined>>1) >= len(d.bases) {
		return ErrMalformed
	}
	return nil
}

// unpack expands the record's own literals, and returns the size of its body or -1.
func (d *Decoder) unpack() (size int) {
	p := &d.parsed
	if p.flags&(protocol.Stored|protocol.Matched) != 0 {
		d.prefetch(p.matched + len(p.literals))
	}
	if how := Compression(p.flags >> protocol.CompressionShift); how != Off {
		var ok bool
		if p.literals, ok = d.decompressor.decompress(d.own[:0], how, p.literals); !ok {
			return -1
		}
		d.demand.Packed += uint64(oneIf(how == Best) * len(p.literals))
	}
	return p.matched + len(p.literals)
}

// room returns dst with the given size, or other memory if it is too short.
func (d *Decoder) room(dst []byte, size int) []byte {
	if size > len(dst) {
		dst = d.spare[:]
	}
	return dst[:size]
}

func (d *Decoder) decodeFrame(dst []byte, order uint64) (frame []byte, applied bool, err error) {
	p, size := &d.parsed, d.unpack()
	if size < 0 || p.split+size > MaxFrame {
		return nil, false, ErrMalformed
	}
	frame = d.room(dst, p.split+size)
	copy(frame, d.folded[:p.split])
	fold(frame, d.folded[:p.split], len(frame), true)
	body := frame[p.split:]
	if err := d.rebuild(body, p.literals); err != nil {
		return nil, false, err
	}
	if !p.agrees(frame) {
		return nil, false, ErrChecksum
	}
	return frame, d.remember(body, body, order), nil
}

func (d *Decoder) decodeTrain(out *protocol.Output, order uint64, cost int) (applied bool, err error) {
	p, size := &d.parsed, d.unpack()
	if s := &p.segments; size > maxBody || size <= (s.count-1)*s.size || size > s.count*s.size {
		return false, ErrMalformed
	}
	body := p.literals
	if len(d.matches) > 0 {
		body = d.body[:size]
		if err := d.rebuild(body, p.literals); err != nil {
			return false, err
		}
	}
	if !p.agrees(body) {
		return false, ErrChecksum
	}
	d.deliverTrain(out, body, cost)
	return d.remember(body, body[:min(p.segments.size, size)], order), nil
}

func (p *parsed) agrees(bytes []byte) bool {
	return p.flags&protocol.Matched == 0 || crc32.Checksum(bytes, castagnoli) == p.checksum
}

// remember stores a body and defines a base, as the record asks. The first frame has first after its header.
func (d *Decoder) remember(body, first []byte, order uint64) (applied bool) {
	p := &d.parsed
	applied = d.store(body)
	if p.flags&protocol.Defines == 0 {
		return applied
	}
	b := &d.bases[p.defined>>1]
	if order < b.since {
		return false
	}
	d.demand.Flows++
	b.set(&d.folded, p.split, p.usual, first)
	b.version, b.since = p.defined&1, order
	return applied
}

func (d *Decoder) prefetch(bodySize int) {
	for _, m := range d.matches {
		d.ahead.Want(d.mirror, m.at, m.n)
	}
	for _, p := range d.placements {
		if bodySize > cache.PageSize { // long copies fetch ahead by themselves
			d.ahead.Want(d.mirror, p.at, 1)
			continue
		}
		n := min(bodySize, cache.PageSize-p.at.Offset())
		d.ahead.Want(d.mirror, p.at, n)
		bodySize -= n
	}
	d.ahead.Fetch()
}

// readHeader sets d.folded, and returns its size and the bytes in which it differs from its base.
func (d *Decoder) readHeader(r *reader, form byte, order uint64) (size int, changed mask, err error) {
	if form == protocol.HeaderPlain {
		if size = int(r.take(1)[0]); size > maxHeader {
			return 0, mask{}, ErrMalformed
		}
		return copy(d.folded[:], r.take(size)), mask{}, nil
	}
	name := le.Uint16(r.take(2))
	if name>>1 >= 2*MaxFlows || r.broken {
		return 0, mask{}, ErrMalformed
	}
	b := d.base(name, order)
	if b == nil {
		return 0, mask{}, ErrMissing
	}
	size, changed = int(b.size), b.usual
	if form == protocol.HeaderDelta {
		if size = int(r.take(1)[0]); size > maxHeader {
			return 0, mask{}, ErrMalformed
		}
		changed = r.mask(size)
	}
	d.folded.setMarked(&b.bytes, size, r, changed)
	return size, changed, nil
}

// base returns nil unless a record of this order can use the one named.
func (d *Decoder) base(name uint16, order uint64) *receivedBase {
	if int(name>>1) >= len(d.bases) {
		return nil
	}
	b := &d.bases[name>>1]
	if b.since == 0 || b.since > order || b.version != name&1 {
		return nil
	}
	return b
}

// rebuild fills body from the matches and the literals between them.
func (d *Decoder) rebuild(body, literals []byte) error {
	end := 0
	for _, m := range d.matches {
		gap := m.start - end
		if gap > len(literals) {
			return ErrMalformed
		}
		copy(body[end:], literals[:gap])
		literals, end = literals[gap:], m.start+m.n
		if !d.read(body[m.start:end], m.at) {
			return ErrMissing
		}
	}
	copy(body[end:], literals)
	return nil
}

func (d *Decoder) read(dst []byte, at cache.Position) bool {
	if at >= cache.Borrowed {
		return d.lender != nil && d.lender.store.Read(dst, at)
	}
	return d.mirror.Read(dst, at)
}

func (d *Decoder) store(body []byte) (applied bool) {
	for _, p := range d.placements {
		n := min(len(body), cache.PageSize-p.at.Offset())
		if !d.mirror.Write(p.at, body[:n]) {
			return false
		}
		if d.lender != nil {
			d.lender.note(d.mirror, p.at, body[:n], d.parsed.segments.count > 0)
		}
		body = body[n:]
	}
	return true
}

// Complaint names the pages behind the last ErrChecksum, as many as fit in the
// capacity of dst, for Encoder.Forget.
func (d *Decoder) Complaint(dst []byte) []byte {
	for _, m := range d.matches {
		if len(dst)+binary.MaxVarintLen64 <= cap(dst) {
			dst = binary.AppendUvarint(dst, uint64(m.at))
		}
	}
	return dst
}
