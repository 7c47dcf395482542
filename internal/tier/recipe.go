package tier

import (
	"encoding/binary"
	"slices"

	"refrain"
	"refrain/cache"
	"refrain/internal/vector"
)

// A recipe is a segment as pieces of a few others, its bases, and bytes of its own. A base is no recipe.
type recipe struct {
	bases  []baseName
	pieces []piece
}

type baseName struct {
	Owner ownerID
	Name  name
}

// A piece is n bytes from start in the segment.
type piece struct {
	start, n     int
	base, offset int
}

const (
	mostBases  = 4
	leastPiece = 256
)

// findBases gives then a recipe, or nil unless that is far shorter than the segment.
func (s *saving) findBases(then func(recipe []byte)) {
	t := s.account.tier
	var bases []id
	hits := 0
	for _, key := range s.hooks {
		base := t.index.find(key)[0]
		if !t.isReadable(base) {
			continue
		}
		hits++
		if !slices.Contains(bases, base) && len(bases) < mostBases {
			bases = append(bases, base)
		}
	}
	if 2*hits <= len(s.hooks) {
		then(nil)
		return
	}
	m := matcher{saving: s, anchors: t.appendPlaces(nil, s.data())}
	m.tryBases(bases, then)
}

// A matcher makes a recipe.
type matcher struct {
	*saving
	recipe
	anchors []refrain.Anchor
	covered int
}

func (m *matcher) tryBases(bases []id, then func(recipe []byte)) {
	t, data := m.account.tier, m.data()
	if len(bases) == 0 || len(m.bases) == mostBases || m.covered == len(data) {
		if 4*m.covered < 3*len(data) {
			then(nil)
		} else {
			then(m.bytes(data))
		}
		return
	}
	base, rest := bases[0], bases[1:]
	t.readBase(base, func(bytes []byte) {
		if bytes != nil {
			rest = m.match(t.index.segment(base), bytes, rest)
		}
		m.tryBases(rest, then)
	})
}

// match takes what it can from a base. It returns the bases to go on with, which include the next on its track if a piece reaches its end.
func (m *matcher) match(base *segment, bytes []byte, rest []id) []id {
	t, data := m.account.tier, m.data()
	offsets := map[uint64]int{}
	for _, a := range t.appendPlaces(t.anchors[:0], bytes) {
		offsets[a.Key] = a.Offset
	}
	before, end := m.covered, 0
	for _, a := range m.anchors {
		offset, found := offsets[a.Key]
		if !found || a.Offset < end {
			continue
		}
		place, floor, limit := m.gapAround(a.Offset, len(data))
		if a.Offset < floor || a.Offset >= limit {
			continue
		}
		behind := vector.CommonSuffix(bytes[:offset], data[floor:a.Offset])
		ahead := vector.CommonPrefix(bytes[offset:], data[a.Offset:limit])
		if behind+ahead < leastPiece {
			continue
		}
		m.pieces = slices.Insert(m.pieces, place, piece{a.Offset - behind, behind + ahead, len(m.bases), offset - behind})
		m.covered, end = m.covered+behind+ahead, a.Offset+ahead
		if offset+ahead == len(bytes) && end < limit && t.isReadable(base.next) && !slices.Contains(rest, base.next) {
			rest = append(rest, base.next)
		}
	}
	if m.covered > before {
		v := t.volumes[base.volume]
		v.earn(m.covered - before)
		m.bases = append(m.bases, baseName{v.owner.id, base.name})
	}
	return rest
}

// gapAround returns the place of the first piece that starts after an offset, and the bytes between that and the one before.
func (r *recipe) gapAround(offset, size int) (place, start, end int) {
	place, _ = slices.BinarySearchFunc(r.pieces, offset+1, func(p piece, offset int) int { return p.start - offset })
	if place > 0 {
		start = r.pieces[place-1].start + r.pieces[place-1].n
	}
	if place < len(r.pieces) {
		return place, start, r.pieces[place].start
	}
	return place, start, size
}

// appendPlaces appends anchors by which segments are compared, whatever the settings are.
func (t *Tier) appendPlaces(anchors []refrain.Anchor, data []byte) []refrain.Anchor {
	const step, period = 8 * cache.PageSize, 512
	for at := 0; at < len(data); at += step {
		for _, a := range t.sampler.Anchors(data[at:min(at+step, len(data))], refrain.Winn, period) {
			a.Offset += at
			anchors = append(anchors, a)
		}
	}
	return anchors
}

// bytes writes the bases, then each piece after the segment's own bytes before it, and then its own last ones.
func (r *recipe) bytes(data []byte) []byte {
	out, _ := binary.Append([]byte{byte(len(r.bases))}, be, r.bases) // structs of numbers always encode
	end := 0
	for _, p := range r.pieces {
		out = append(binary.AppendUvarint(out, uint64(p.start-end)), data[end:p.start]...)
		for _, number := range [...]int{p.n, p.base, p.offset} {
			out = binary.AppendUvarint(out, uint64(number))
		}
		end = p.start + p.n
	}
	return append(binary.AppendUvarint(out, uint64(len(data)-end)), data[end:]...)
}

// parseRecipe fills in the segment's own bytes.
func parseRecipe(data, bytes []byte) (r recipe, ok bool) {
	in := reader{rest: bytes}
	r.bases = make([]baseName, in.uvarint(mostBases))
	if _, err := binary.Decode(in.take(binary.Size(r.bases)), be, r.bases); err != nil {
		return r, false
	}
	for end := 0; !in.broken; {
		end += copy(data[end:], in.take(int(in.uvarint(uint64(len(data)-end)))))
		if len(in.rest) == 0 {
			return r, !in.broken && end == len(data)
		}
		p := piece{start: end, n: int(in.uvarint(uint64(len(data) - end)))}
		p.base, p.offset = int(in.uvarint(mostBases)), int(in.uvarint(mostSegment))
		in.broken = in.broken || p.base >= len(r.bases)
		r.pieces, end = append(r.pieces, p), end+p.n
	}
	return r, false
}

// fill copies the pieces of one base, and reports whether it has them.
func (r *recipe) fill(data []byte, base int, bytes []byte) bool {
	for _, p := range r.pieces {
		if p.base != base {
			continue
		}
		if p.offset+p.n > len(bytes) {
			return false
		}
		copy(data[p.start:], bytes[p.offset:][:p.n])
	}
	return true
}
