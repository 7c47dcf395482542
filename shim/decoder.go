package shim

import (
	"encoding/binary"
	"errors"
	"hash/crc32"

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
	bases        [baseCount]receivedBase
	folded       header
	mirror       *cache.Mirror
	ahead        cache.Lookahead
	matches      []match
	placements   []placement
	spare        [MaxFrame]byte
	decompressor decompressor
	lender       *lender // nil unless the stores work both ways
}

type receivedBase struct {
	base
	since uint64   // the order of its definition
	_     [32]byte // to whole cache lines
}

// NewDecoder returns a decoder that reads and writes mirror.
func NewDecoder(mirror *cache.Mirror) *Decoder {
	return &Decoder{mirror: mirror, matches: make([]match, 0, maxMatches), placements: make([]placement, 0, maxPlacements)}
}

// Reset starts afresh for a new encoder.
func (d *Decoder) Reset() {
	clear(d.bases[:])
	d.lender = nil
}

// Decode rebuilds a record's frame, in dst if it fits, and reports whether all that
// the record asked to be remembered was. A record may be decoded at most once.
//
// Records may come in any order. Their order is a number above zero that never
// falls from one to the next as they were made; equal ones must come in sequence.
func (d *Decoder) Decode(dst, record []byte, order uint64) (frame []byte, applied bool, err error) {
	r := reader{rest: record}
	flags := r.take(1)[0]
	var split int
	var usual mask
	if flags&protocol.HeaderForm != 0 {
		if split, usual, err = d.readHeader(&r, flags&protocol.HeaderForm, order); err != nil {
			return nil, false, err
		}
	}
	var defined uint16
	if flags&protocol.Defines != 0 {
		defined = le.Uint16(r.take(2))
	}
	var last cache.Position
	d.placements, d.matches = d.placements[:0], d.matches[:0]
	if flags&protocol.Stored != 0 {
		d.placements, last = r.placements(d.placements)
	}
	var checksum uint32
	var matched int
	if flags&protocol.Matched != 0 {
		checksum = le.Uint32(r.take(4))
		d.matches, matched = r.matches(d.matches, last)
	}
	d.prefetch(matched + len(r.rest))
	literals, ok := r.rest, !r.broken
	if how := Compression(flags >> protocol.CompressionShift); how != Off && ok {
		literals, ok = d.decompressor.decompress(how, literals)
	}
	size := split + matched + len(literals)
	if !ok || size > MaxFrame || defined>>1 >= baseCount {
		return nil, false, ErrMalformed
	}

	if size > len(dst) {
		dst = d.spare[:]
	}
	frame = dst[:size]
	copy(frame, d.folded[:split])
	fold(frame, d.folded[:split], size, true)
	if err := d.rebuild(frame[split:], literals); err != nil {
		return nil, false, err
	}
	if flags&protocol.Matched != 0 && crc32.Checksum(frame, castagnoli) != checksum {
		return nil, false, ErrChecksum
	}

	applied = d.store(frame[split:])
	if flags&protocol.Defines != 0 {
		if b := &d.bases[defined>>1]; order >= b.since {
			b.set(&d.folded, split, usual, frame)
			b.version, b.since = defined&1, order
		} else {
			applied = false
		}
	}
	return frame, applied, nil
}

func (d *Decoder) prefetch(bodySize int) {
	for _, m := range d.matches {
		d.ahead.Want(d.mirror, m.at, m.n)
	}
	for _, p := range d.placements {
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
	if name>>1 >= baseCount || r.broken {
		return 0, mask{}, ErrMalformed
	}
	b := &d.bases[name>>1]
	if b.since == 0 || b.since > order || b.version != name&1 {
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
			d.lender.note(d.mirror, p.at, body[:n])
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
