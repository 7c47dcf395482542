package tun

import (
	"bytes"

	"refrain/internal/packet"
)

const (
	maxJoined = 64 // segments
	// maxHeaders is the most that a joined packet has before its payload.
	maxHeaders = packet.EthernetSize + packet.IPv6Size + 60
)

// joinable returns how many of the first frames the kernel would cut from one packet. The first has the layout.
// A segment with a wrong checksum stays by itself, since the kernel will not look at that of a joined one.
func joinable(frames [][]byte, l *packet.Layout) (n int) {
	first := frames[0]
	plainIP := l.Transport-l.Network == packet.IPv4Size || l.Version == 6 && l.Transport-l.Network == packet.IPv6Size
	if len(frames) == 1 || l.Protocol != packet.TCP || !l.HasPorts() || l.Fragment || !plainIP || l.Network != packet.EthernetSize {
		return 1
	}
	if l.End != len(first) || first[l.Transport+flagsAt]&^ece != ack {
		return 1
	}
	size := l.End - l.Payload
	total := size
	for n = 1; n < min(len(frames), maxJoined); {
		frame := frames[n]
		payload := len(frame) - l.Payload
		if payload <= 0 || payload > size || l.Payload+total+payload > maxPacket || !follows(first, frame, l, n, total) {
			break
		}
		n++
		total += payload
		if payload < size || frame[l.Transport+flagsAt]&psh != 0 {
			break
		}
	}
	if n > 1 && !follows(first, first, l, 0, 0) {
		return 1
	}
	return n
}

// follows reports whether a frame is sound, and differs from the first only as one does that is so many segments and bytes further on.
func follows(first, frame []byte, l *packet.Layout, segments, distance int) bool {
	var room [maxHeaders]byte
	wanted := room[:copy(room[:], first[:l.Payload])]
	ip, tcp := wanted[l.Network:], wanted[l.Transport:]
	setLength(ip, len(frame)-l.Network)
	if l.Version == 4 {
		const dontFragment = 0x40
		be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(segments))
		if ip[6]&dontFragment != 0 { // then the identification has no use
			copy(ip[4:6], frame[l.Network+4:])
		}
		packet.SetIPv4Checksum(ip[:packet.IPv4Size])
	}
	be.PutUint32(tcp[sequenceAt:], be.Uint32(tcp[sequenceAt:])+uint32(distance))
	tcp[flagsAt] |= frame[l.Transport+flagsAt] & psh
	copy(tcp[checksumAt:][:2], frame[l.Transport+checksumAt:])
	own := *l
	own.End = len(frame)
	return bytes.Equal(wanted, frame[:l.Payload]) && own.ChecksumIsRight(frame)
}

// joinedHead returns what comes before the payloads of such frames: the offload header, and IP's and TCP's.
func joinedHead(room *[maxHeaders]byte, frames [][]byte, l packet.Layout) []byte {
	head, last := room[:copy(room[:], frames[0][:l.Payload])], frames[len(frames)-1]
	o := offload{
		flags: needsChecksum, kind: segmentedV6, headerSize: l.Payload - l.Network, segmentSize: l.End - l.Payload,
		checksumFrom: l.Transport - l.Network, checksumAt: checksumAt,
	}
	l.End = len(last) + (len(frames)-1)*o.segmentSize
	setLength(head[l.Network:], l.End-l.Network)
	if l.Version == 4 {
		o.kind = segmentedV4
		packet.SetIPv4Checksum(head[l.Network:l.Transport])
	}
	head[l.Transport+flagsAt] = last[l.Transport+flagsAt]
	be.PutUint16(head[l.Transport+checksumAt:], l.PseudoHeaderSum(head))
	head = head[l.Network-offloadSize:]
	o.write(head)
	return head
}
