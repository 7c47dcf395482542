// Package traffic makes up frames. A Flow belongs to one goroutine.
package traffic

import (
	"encoding/binary"

	"refrain/internal/packet"
)

const (
	// HeaderSize is Ethernet, IPv4, and TCP with timestamps.
	HeaderSize = packet.EthernetSize + packet.IPv4Size + packet.TCPSize + 12
	// MSS is the payload of a full segment at an MTU of 1500.
	MSS = 1500 + packet.EthernetSize - HeaderSize
	// UDPHeaderSize is Ethernet, IPv4 and UDP.
	UDPHeaderSize = packet.EthernetSize + packet.IPv4Size + packet.UDPSize
)

var be = binary.BigEndian

// A Flow is one direction of a conversation between two made-up hosts.
type Flow struct {
	Number   int // flows with different numbers have different addresses or ports
	Sequence uint32
	packets  uint32
}

// start appends Ethernet and IPv4 headers and the ports.
func (f *Flow) start(dst []byte, protocol byte, size int) []byte {
	f.packets++
	dst = append(dst, 2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0, 0x45, 0)
	dst = be.AppendUint16(be.AppendUint16(dst, uint16(size-packet.EthernetSize)), uint16(f.packets))
	dst = append(dst, 0x40, 0, 64, protocol, 0, 0, 192, 0, 2, 1, 198, 51, 100, byte(1+f.Number%251))
	return be.AppendUint16(be.AppendUint16(dst, 80), uint16(1024+f.Number%64000))
}

func finish(frame []byte) {
	var layout packet.Layout
	layout.Parse(frame)
	layout.SetChecksums(frame)
}

// Segment appends the flow's next TCP segment to dst.
func (f *Flow) Segment(dst, payload []byte) []byte {
	frame := f.start(dst, packet.TCP, HeaderSize+len(payload))
	frame = be.AppendUint32(be.AppendUint32(frame, f.Sequence), uint32(f.Number)*2654435761)
	frame = append(frame, 0x80, 0x10, 1, 246, 0, 0, 0, 0, 1, 1, 8, 10)
	frame = append(be.AppendUint32(be.AppendUint32(frame, f.packets/8), uint32(f.Number)), payload...)
	f.Sequence += uint32(len(payload))
	finish(frame[len(dst):])
	return frame
}

// Datagram appends the flow's next UDP datagram to dst.
func (f *Flow) Datagram(dst, payload []byte) []byte {
	frame := f.start(dst, packet.UDP, UDPHeaderSize+len(payload))
	frame = append(be.AppendUint32(frame, uint32(packet.UDPSize+len(payload))<<16), payload...)
	finish(frame[len(dst):])
	return frame
}
