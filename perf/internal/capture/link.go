package capture

import (
	"encoding/binary"

	"refrain/internal/packet"
)

// A linkType is one of tcpdump.org's LINKTYPE values.
type linkType uint16

const (
	linkNull      linkType = 0
	linkEthernet  linkType = 1
	linkPPP       linkType = 9
	linkRawBSD    linkType = 12
	linkRawOpen   linkType = 14
	linkPPPSerial linkType = 50
	linkPPPoE     linkType = 51
	linkRaw       linkType = 101
	linkCisco     linkType = 104
	linkWiFi      linkType = 105
	linkLoop      linkType = 108
	linkCooked    linkType = 113
	linkRadiotap  linkType = 127
	linkPPPSided  linkType = 204
	linkIPv4      linkType = 228
	linkIPv6      linkType = 229
	linkCooked2   linkType = 276
)

// typeOther is the EtherType, meant for experiments, of what has none of its own.
const typeOther = 0x88b5

var be = binary.BigEndian

// unwrap returns what a packet carries behind its link header, and the EtherType for that.
func unwrap(link linkType, data []byte) (etherType uint16, rest []byte, known bool) {
	typed := func(at, size int) (uint16, []byte, bool) {
		if len(data) < size {
			return 0, data, true
		}
		return be.Uint16(data[at:]), data[size:], true
	}
	switch link {
	case linkCooked:
		return typed(14, 16)
	case linkCooked2:
		return typed(0, 20)
	case linkCisco:
		return typed(2, 4)
	case linkNull, linkLoop: // the numbers of their address families differ between systems
		etherType, rest = unwrapIP(after(data, 4))
	case linkRaw, linkRawBSD, linkRawOpen, linkIPv4, linkIPv6:
		etherType, rest = unwrapIP(data)
	case linkPPP, linkPPPSerial:
		etherType, rest = unwrapPPP(data)
	case linkPPPSided:
		etherType, rest = unwrapPPP(after(data, 1))
	case linkPPPoE:
		etherType, rest = unwrapPPP(after(data, 6))
	case linkRadiotap:
		if len(data) >= 4 {
			data = after(data, int(binary.LittleEndian.Uint16(data[2:])))
		}
		etherType, rest = unwrapWiFi(data)
	case linkWiFi:
		etherType, rest = unwrapWiFi(data)
	default:
		return 0, data, false
	}
	return etherType, rest, true
}

func after(data []byte, n int) []byte { return data[min(n, len(data)):] }

func unwrapIP(data []byte) (uint16, []byte) {
	if len(data) == 0 {
		return 0, data
	}
	return packet.FromVersion(data[0]), data
}

func unwrapPPP(data []byte) (uint16, []byte) {
	if len(data) >= 2 && be.Uint16(data) == 0xff03 {
		data = data[2:]
	}
	switch {
	case len(data) < 2:
		return 0, data
	case data[0]&1 != 0: // the protocol is compressed to one byte
		return packet.FromPPP(uint16(data[0])), data[1:]
	}
	return packet.FromPPP(be.Uint16(data)), data[2:]
}

// unwrapWiFi finds the SNAP header of a data frame in the clear. Where it lies
// depends on addresses, QoS and the capturing driver's padding, so it is sought.
func unwrapWiFi(data []byte) (uint16, []byte) {
	const typeMask, dataFrame, snap = 0x0c, 0x08, "\xaa\xaa\x03\x00\x00\x00"
	for at := 24; at <= 36 && at+8 <= len(data) && data[0]&typeMask == dataFrame; at += 2 {
		if string(data[at:][:len(snap)]) == snap {
			return be.Uint16(data[at+6:]), data[at+8:]
		}
	}
	return 0, data
}

// appendEthernet appends a frame between two made-up stations.
func appendEthernet(dst []byte, etherType uint16, payload []byte) []byte {
	if etherType < 0x600 {
		etherType = typeOther
	}
	return append(be.AppendUint16(append(dst, 2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1), etherType), payload...)
}
