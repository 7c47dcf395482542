package mrtcp

import (
	"refrain/internal/edge"
	"refrain/internal/packet"
)

const (
	kindTime, timeSize = 8, 10
	paddedTimeSize     = 12
	maxHeader          = packet.EthernetSize + 8 + packet.IPv6Size + packet.TCPSize
)

// A segment is the one that a node is working on.
type segment struct {
	edge.Segment
	edge.Options
	marks
	frame []byte
}

// read finishes what Parse has begun.
func (s *segment) read(frame []byte) {
	s.frame = frame
	s.Options = s.ReadOptions()
	s.marks = marksOf(&s.Segment)
}

func (s *segment) has(flag uint8) bool { return s.Flags&flag != 0 }

func (s *segment) length() int64 { return int64(len(s.Payload)) }

// bare reports whether the segment does nothing but acknowledge.
func (s *segment) bare() bool {
	return len(s.Payload) == 0 && !s.has(edge.SYN|edge.FIN|edge.RST)
}

// labelled returns the segment's DATA option, if it has one that fits it.
func (s *segment) labelled() (d dataOption, ok bool) {
	if s.data == nil {
		return d, false
	}
	d = readData(s.data)
	return d, d.length == s.length() && d.offset+d.length+d.promised <= partSize
}

// packOptions appends the segment's options without their padding, which leaves room for one of ours beside timestamps and a SACK block.
func (s *segment) packOptions(dst []byte) []byte {
	for option, rest := edge.NextOption(s.OptionBytes()); option != nil; option, rest = edge.NextOption(rest) {
		dst = append(dst, option...)
	}
	return dst
}

func (s *segment) control() control { return control{s.Seq, s.Ack, s.Flags, s.Window} }

// rewrite changes the segment in its frame. It also makes up for changes to its options.
func (s *segment) rewrite(c control) {
	headers, _ := s.Headers()
	c.put(headers[len(headers)-packet.TCPSize:])
	setChecksums(s.frame)
}

func setChecksums(frame []byte) {
	var layout packet.Layout
	layout.Parse(frame)
	layout.SetChecksums(frame)
}

// control is the part of a TCP header that changes from segment to segment.
type control struct {
	seq, ack uint32
	flags    uint8
	window   uint16
}

func (c control) put(tcp []byte) {
	be.PutUint32(tcp[4:], c.seq)
	be.PutUint32(tcp[8:], c.ack)
	tcp[13] = c.flags
	be.PutUint16(tcp[14:], c.window)
}

// A header is a frame's start, up to TCP's options.
type header struct {
	bytes         [maxHeader]byte
	network, size int
}

func headerOf(s *segment) (h header) {
	headers, network := s.Headers()
	h.network = network
	h.size = copy(h.bytes[:], headers)
	return h
}

func (h *header) is4() bool { return h.bytes[h.network]>>4 == 4 }

// withoutECN is for segments that a node makes up: no host would slow down for their marks.
func (h header) withoutECN() header {
	if h.is4() {
		h.bytes[h.network+1] &^= 0x03
	} else {
		h.bytes[h.network+1] &^= 0x30
	}
	return h
}

// reversed returns the header of an answer.
func (h header) reversed() header {
	const hops, macSize, portSize = 64, 6, 2
	swap := func(at, size int) {
		for i := at; i < at+size; i++ {
			h.bytes[i], h.bytes[i+size] = h.bytes[i+size], h.bytes[i]
		}
	}
	swap(0, macSize)
	swap(h.size-packet.TCPSize, portSize)
	if h.is4() {
		swap(h.network+12, 4)
		h.bytes[h.network+8] = hops
	} else {
		swap(h.network+8, 16)
		h.bytes[h.network+7] = hops
	}
	return h.withoutECN()
}

func padded(size int) int { return (size + 3) &^ 3 }

func appendTime(dst []byte, value, echo uint32) []byte {
	dst = be.AppendUint32(append(dst, kindTime, timeSize), value)
	return be.AppendUint32(dst, echo)
}

// An outlet is a port, with a count of what it has refused.
type outlet struct {
	edge.Port
	refused *uint64
}

// pass sends a frame as it is.
func (o outlet) pass(frame []byte) {
	buffer := o.Buffer()
	if len(buffer) < len(frame) {
		*o.refused++
		return
	}
	o.Send(copy(buffer, frame))
}

// send makes a frame.
func (o outlet) send(h *header, c control, options, payload []byte) {
	transport, start := h.size-packet.TCPSize, h.size+padded(len(options))
	frame := o.Buffer()
	if len(frame) < start+len(payload) {
		*o.refused++
		return
	}
	frame = frame[:start+len(payload)]
	copy(frame, h.bytes[:h.size])
	clear(frame[h.size:start])
	copy(frame[h.size:], options)
	copy(frame[start:], payload)
	c.put(frame[transport:])
	frame[transport+12] = frame[transport+12]&0x0f | byte((start-transport)/4<<4)
	if h.is4() {
		be.PutUint16(frame[h.network+2:], uint16(len(frame)-h.network))
	} else {
		be.PutUint16(frame[h.network+4:], uint16(len(frame)-transport))
	}
	setChecksums(frame)
	o.Send(len(frame))
}

// tooBig returns the connection whose server an ICMP message tells that a segment was too long for the path.
func tooBig(frame []byte) (key connKey, ok bool) {
	complaint, ok := edge.ParseTooBig(frame)
	return connKey{endpointOf(complaint.To), endpointOf(complaint.From), complaint.VLANs}, ok
}
