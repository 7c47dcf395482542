package shim

import (
	"encoding/binary"
	"math/bits"

	"refrain/internal/packet"
	"refrain/internal/vector"
)

const maxHeader = 128

// A header is a frame's first bytes, folded.
type header [maxHeader]byte

// A mask has a bit for each byte of a header.
type mask struct{ low, high uint64 }

func firstBytes(n int) mask {
	if n >= 64 {
		return mask{^uint64(0), 1<<(n-64) - 1}
	}
	return mask{1<<n - 1, 0}
}

func (m mask) and(o mask) mask     { return mask{m.low & o.low, m.high & o.high} }
func (m mask) or(o mask) mask      { return mask{m.low | o.low, m.high | o.high} }
func (m mask) without(o mask) mask { return mask{m.low &^ o.low, m.high &^ o.high} }
func (m mask) within(o mask) bool  { return m.low&^o.low|m.high&^o.high == 0 }
func (m mask) count() int          { return bits.OnesCount64(m.low) + bits.OnesCount64(m.high) }

func (h *header) low() *vector.Block  { return (*vector.Block)(h[:]) }
func (h *header) high() *vector.Block { return (*vector.Block)(h[64:]) }

// differences marks the bytes, among the first size, in which h differs from base.
func (h *header) differences(base *header, size int) mask {
	m := mask{low: vector.Differences(h.low(), base.low())}
	if size > 64 {
		m.high = vector.Differences(h.high(), base.high())
	}
	return m.and(firstBytes(size))
}

// appendMask writes a bit for each group of eight bytes, then the groups that are not empty.
func appendMask(record []byte, m mask, size int) []byte {
	record = appendGroups(record, m.low)
	if size > 64 {
		record = appendGroups(record, m.high)
	}
	return record
}

func appendGroups(record []byte, word uint64) []byte {
	groups := vector.NonZero(word)
	for record = append(record, byte(groups)); groups != 0; groups &= groups - 1 {
		record = append(record, byte(word>>(8*bits.TrailingZeros64(groups))))
	}
	return record
}

// cost is what a header of form protocol.HeaderDelta spends on its size and mask.
func (m mask) cost(size int) int {
	if size <= 64 {
		return 2 + bits.OnesCount64(vector.NonZero(m.low))
	}
	return 3 + bits.OnesCount64(vector.NonZero(m.low)|vector.NonZero(m.high)<<8)
}

func (r *reader) mask(size int) (m mask) {
	m.low = r.groups()
	if size > 64 {
		m.high = r.groups()
	}
	return m
}

func (r *reader) groups() (word uint64) {
	groups := r.take(1)[0]
	for _, group := range r.take(bits.OnesCount8(groups)) {
		word |= uint64(group) << (8 * bits.TrailingZeros8(groups))
		groups &= groups - 1
	}
	return word
}

// appendMarked writes the bytes of h that m marks. The record must have room for maxHeader more.
func (h *header) appendMarked(record []byte, m mask) []byte {
	n := len(record)
	vector.Gather((*vector.Block)(record[n:n+64]), h.low(), m.low)
	n += bits.OnesCount64(m.low)
	if m.high != 0 {
		vector.Gather((*vector.Block)(record[n:n+64]), h.high(), m.high)
	}
	return record[:n+bits.OnesCount64(m.high)]
}

// setMarked sets the first size bytes of h to base, and reads those that m marks.
func (h *header) setMarked(base *header, size int, r *reader, m mask) {
	vector.Scatter(h.low(), base.low(), r.take(bits.OnesCount64(m.low)), m.low)
	if size > 64 {
		vector.Scatter(h.high(), base.high(), r.take(bits.OnesCount64(m.high)), m.high)
	}
}

// fold writes to dst the fields of the header src that follow from the rest of a
// frame of n bytes: the IP and UDP lengths and the IPv4 checksum. Each is XORed
// with what it should be, so a right one becomes zero and a wrong one survives.
// With unfold set, it undoes that. dst must already hold a copy of src.
func fold(dst, src []byte, n int, unfold bool) {
	be := binary.BigEndian
	at := packet.EthernetSize
	if len(src) > at && be.Uint16(src[at-2:]) == packet.TypeVLAN {
		at += 4
	}
	if len(src) < at+packet.IPv4Size {
		return
	}
	var protocol byte
	switch ip, out := (*[packet.IPv4Size]byte)(src[at:]), (*[packet.IPv4Size]byte)(dst[at:]); be.Uint16(src[at-2:]) {
	case packet.TypeIPv4:
		length := be.Uint16(ip[2:])
		be.PutUint16(out[2:], length^uint16(n-at))
		if unfold {
			length ^= uint16(n - at)
		}
		sum := uint64(be.Uint16(ip[0:])) + uint64(length) + uint64(be.Uint32(ip[4:])) +
			uint64(be.Uint16(ip[8:])) + uint64(be.Uint32(ip[12:])) + uint64(be.Uint32(ip[16:]))
		be.PutUint16(out[10:], be.Uint16(ip[10:])^^packet.Fold(sum))
		protocol, at = ip[9], at+packet.IPv4Size
	case packet.TypeIPv6:
		protocol, at = ip[6], at+packet.IPv6Size
		be.PutUint16(out[4:], be.Uint16(ip[4:])^uint16(n-at))
	}
	if protocol == packet.UDP && len(src) >= at+packet.UDPSize {
		be.PutUint16(dst[at+4:], be.Uint16(src[at+4:])^uint16(n-at))
	}
}
