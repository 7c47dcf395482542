package tun

import "encoding/binary"

// An offload is the virtio header that comes before each packet.
type offload struct {
	flags, kind              uint8
	headerSize, segmentSize  int
	checksumFrom, checksumAt int // the second counts from the first
}

const offloadSize = 10

// From the kernel's virtio_net.h.
const (
	needsChecksum = 1

	whole       = 0
	segmentedV4 = 1
	segmentedV6 = 4
)

// Of TCP's header.
const (
	sequenceAt, flagsAt, checksumAt = 4, 13, 16
	fin, psh, ack, ece              = 0x01, 0x08, 0x10, 0x40
)

// maxPacket is the longest that IP's length can tell.
const maxPacket = 1<<16 - 1

var be = binary.BigEndian

func (o *offload) read(from []byte) {
	field := func(at int) int { return int(binary.NativeEndian.Uint16(from[at:])) }
	*o = offload{from[0], from[1], field(2), field(4), field(6), field(8)}
}

func (o *offload) write(to []byte) {
	to[0], to[1] = o.flags, o.kind
	for i, field := range [...]int{o.headerSize, o.segmentSize, o.checksumFrom, o.checksumAt} {
		binary.NativeEndian.PutUint16(to[2+2*i:], uint16(field))
	}
}
