package packet

import (
	"encoding/binary"
	"hash/crc32"
)

// maxEncapsulation bounds the headers between two IP packets of an overlay: Geneve
// with all its options, and Ethernet with two tags.
const maxEncapsulation = 8 + 252 + EthernetSize + 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// An edit is a checksum field that has been filled in, and what it held. The zero edit is none.
type edit struct {
	field []byte
	was   [4]byte
}

func editing(field []byte) edit {
	e := edit{field: field}
	copy(e.was[:], field)
	return e
}

func (e *edit) undo() { copy(e.field, e.was[:]) }

// FinishChecksum completes the TCP, UDP or SCTP checksum that the sender left to
// offload, under any number of overlays. It reports whether it changed the frame.
// A right checksum is never changed, and neither are the bytes that one covers.
func (l *Layout) FinishChecksum(frame []byte) bool { return l.finish(frame).field != nil }

// A sender leaves only one checksum to offload. It computes those around it as they
// will be when that one is finished, which tells an overlay from a payload that looks like one.
func (l *Layout) finish(frame []byte) edit {
	if l.Fragment {
		return edit{}
	}
	var inner Layout
	if l.mayEncapsulate() && l.findInner(frame, &inner) {
		finished := inner.finish(frame)
		if finished.field != nil && l.rightOrAbsent(frame) {
			return finished
		}
		finished.undo()
	}
	if l.Protocol == sctp {
		return finishCRC(frame[l.Transport:l.End])
	}
	return l.finishSum(frame)
}

// mayEncapsulate leaves out ICMP, whose errors quote packets as they were.
func (l *Layout) mayEncapsulate() bool {
	const ipv4, ipv6, etherIP, l2tp, mpls, ethernet = 4, 41, 97, 115, 137, 143
	switch l.Protocol {
	case UDP, gre, ipv4, ipv6, etherIP, l2tp, mpls, ethernet:
		return true
	}
	return l.Version == 0
}

// findInner looks for an IP packet that ends where l does. Overlays are many and run on
// any port, so it knows none of them: a header whose length fits is evidence enough.
func (l *Layout) findInner(frame []byte, inner *Layout) bool {
	frame = frame[:l.End]
	last := min(l.Payload+maxEncapsulation, l.End-IPv4Size-UDPSize)
	for at := l.Payload; at <= last; at += 2 {
		ip := frame[at:]
		switch {
		case int(be.Uint16(ip[2:])) == len(ip) && ip[0]>>4 == 4:
			inner.parseAt(frame, at, TypeIPv4)
			if inner.Version != 0 && Sum(0, frame[at:inner.Transport]) == 0xffff {
				return true
			}
		case int(be.Uint16(ip[4:])) == len(ip)-IPv6Size && ip[0]>>4 == 6:
			inner.parseAt(frame, at, TypeIPv6)
			if inner.Protocol == TCP || inner.Protocol == sctp || inner.Version != 0 && inner.mayEncapsulate() {
				return true
			}
		}
	}
	return false
}

// rightOrAbsent checks an overlay's own checksum.
func (l *Layout) rightOrAbsent(frame []byte) bool {
	const greHasChecksum = 0x80
	covered := frame[l.Transport:l.End]
	switch {
	case l.Protocol == UDP && be.Uint16(covered[6:]) != 0:
		return Sum(l.PseudoHeaderSum(frame), covered) == 0xffff
	case l.Protocol == gre && covered[0]&greHasChecksum != 0:
		return Sum(0, covered) == 0xffff
	}
	return true
}

// finishSum completes a TCP or UDP checksum whose field holds the sum of the pseudo-header.
func (l *Layout) finishSum(frame []byte) edit {
	at := l.checksumField()
	if at == 0 {
		return edit{}
	}
	pseudo := l.PseudoHeaderSum(frame)
	if be.Uint16(frame[at:]) != pseudo {
		return edit{}
	}
	sum := Sum(0, frame[l.Transport:l.End])
	if Fold(uint64(sum)+uint64(pseudo)) == 0xffff {
		return edit{}
	}
	finished := editing(frame[at : at+2])
	l.putChecksum(finished.field, sum)
	return finished
}

// finishCRC completes an SCTP checksum whose field holds zero.
func finishCRC(packet []byte) edit {
	if len(packet) < 12 || be.Uint32(packet[8:]) != 0 {
		return edit{}
	}
	crc := crc32.Checksum(packet, castagnoli)
	if crc == 0 {
		return edit{}
	}
	finished := editing(packet[8:12])
	binary.LittleEndian.PutUint32(finished.field, crc)
	return finished
}
