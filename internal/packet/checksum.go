package packet

import (
	"encoding/binary"
	"math/bits"

	"refrain/internal/vector"
)

// Sum adds data, as big-endian 16-bit words, to a ones' complement sum.
func Sum(start uint16, data []byte) uint16 {
	// The sum is the same in either byte order, but for a final swap.
	le := binary.LittleEndian
	sum := uint64(bits.ReverseBytes16(start))
	if len(data) >= 4*vector.SumStep {
		var summed uint64
		summed, data = vector.Sum(data)
		sum += summed
	}
	for ; len(data) >= 32; data = data[32:] {
		var carry uint64
		sum, carry = bits.Add64(sum, le.Uint64(data), 0)
		sum, carry = bits.Add64(sum, le.Uint64(data[8:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[16:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(data[24:]), carry)
		sum, carry = bits.Add64(sum, 0, carry)
		sum += carry
	}
	sum = sum>>32 + sum&0xffffffff
	for ; len(data) >= 4; data = data[4:] {
		sum += uint64(le.Uint32(data))
	}
	for i, b := range data {
		sum += uint64(b) << (8 * i)
	}
	return bits.ReverseBytes16(Fold(sum))
}

// Fold reduces a sum below 2^48 to 16 bits.
func Fold(sum uint64) uint16 {
	sum = sum>>32 + sum>>16&0xffff + sum&0xffff
	sum = sum>>16 + sum&0xffff
	return uint16(sum>>16 + sum)
}

// checksumField returns where the TCP or UDP checksum lies, or zero if the frame
// does not hold all that it covers.
func (l *Layout) checksumField() int {
	switch {
	case !l.HasPorts() || l.Fragment:
		return 0
	case l.Protocol == TCP:
		return l.Transport + 16
	}
	return l.Transport + 6
}

// PseudoHeaderSum returns what the checksum of TCP or UDP starts from.
func (l *Layout) PseudoHeaderSum(frame []byte) uint16 {
	sum := Fold(uint64(l.Protocol) + uint64(l.End-l.Transport))
	addresses := l.addressPair(frame)
	if final := l.finalDestination(frame); final != nil {
		return Sum(Sum(sum, addresses[:16]), final)
	}
	return Sum(sum, addresses)
}

// finalDestination returns the address that an IPv6 routing header has yet to lead
// to, or nil. Segment routing and Mobile IPv6 both list it first.
func (l *Layout) finalDestination(frame []byte) []byte {
	const hopByHop, routing, destination = 0, 43, 60
	if l.Version != 6 {
		return nil
	}
	kind := frame[l.Network+6]
	for rest := frame[l.Network+IPv6Size : l.Transport]; len(rest) >= 24; {
		switch kind {
		case routing:
			if segmentsLeft := rest[3]; segmentsLeft == 0 {
				return nil
			}
			return rest[8:24]
		case hopByHop, destination:
			kind = rest[0]
			rest = rest[min(8+8*int(rest[1]), len(rest)):]
		default:
			return nil
		}
	}
	return nil
}

// ChecksumIsRight reports whether a TCP segment has the right checksum, or a UDP datagram that or none.
func (l *Layout) ChecksumIsRight(frame []byte) bool {
	if l.Protocol == TCP {
		return Sum(l.PseudoHeaderSum(frame), frame[l.Transport:l.End]) == 0xffff
	}
	return l.rightOrAbsent(frame)
}

// SetChecksums computes the checksums of the IPv4 header and of TCP or UDP afresh.
func (l *Layout) SetChecksums(frame []byte) {
	if l.Version == 4 {
		SetIPv4Checksum(frame[l.Network:l.Transport])
	}
	if field := l.checksumField(); field != 0 {
		be.PutUint16(frame[field:], 0)
		l.putChecksum(frame[field:], Sum(l.PseudoHeaderSum(frame), frame[l.Transport:l.End]))
	}
}

// SetIPv4Checksum computes that of a header afresh.
func SetIPv4Checksum(header []byte) {
	be.PutUint16(header[10:], 0)
	be.PutUint16(header[10:], ^Sum(0, header))
}

func (l *Layout) putChecksum(field []byte, sum uint16) {
	if sum == 0xffff && l.Protocol == UDP {
		sum = 0 // to UDP, a checksum of zero means none
	}
	be.PutUint16(field, ^sum)
}
