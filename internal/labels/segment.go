package labels

import (
	"refrain/internal/packet"
	"refrain/internal/tcp"
)

const kindSACK, kindTime, timeSize = 5, 8, 10

// A segment is the one that a node is working on.
type segment struct {
	tcp.Segment
	tcp.Options
	marks
}

// read finishes what Parse has begun.
func (s *segment) read() {
	s.Options = s.ReadOptions()
	s.marks = marksOf(&s.Segment)
}

func (s *segment) length() int64 { return int64(len(s.Payload)) }

// bare reports whether the segment does nothing but acknowledge.
func (s *segment) bare() bool { return s.Bare() && !s.Has(tcp.SYN|tcp.RST) }

// labelled returns the segment's DATA option, if it has one that fits it.
func (s *segment) labelled() (d dataOption, ok bool) {
	if s.data == nil {
		return d, false
	}
	d = readData(s.data)
	return d, d.length == s.length() && d.offset+d.length+d.promised <= partSize
}

// packOptions appends the segment's options without their padding, which leaves room for one of ours beside timestamps and a SACK block.
func (s *segment) packOptions(dst []byte) []byte { return s.packOptionsBut(dst, 0) }

func (s *segment) packOptionsBut(dst []byte, kind byte) []byte {
	for option, rest := tcp.NextOption(s.OptionBytes()); option != nil; option, rest = tcp.NextOption(rest) {
		if option[0] != kind {
			dst = append(dst, option...)
		}
	}
	return dst
}

func padded(size int) int { return (size + 3) &^ 3 }

// An outlet is a port, with a count of what it has refused.
type outlet struct {
	tcp.Port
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
func (o outlet) send(path *tcp.Path, h tcp.Header, options, payload []byte) {
	if !path.Send(o.Port, h, options, payload) {
		*o.refused++
	}
}

// resend sends a segment on in another form.
func (o outlet) resend(s *segment, h tcp.Header, options, payload []byte) {
	path := tcp.PathOf(&s.Segment)
	o.send(&path, h, options, payload)
}

// tooBig returns the connection whose server an ICMP message tells that a segment was too long for the path.
func tooBig(f *packet.Frame) (key tcp.Key, ok bool) {
	complaint, ok := tcp.ParseTooBig(f)
	return tcp.KeyOf(complaint.To, complaint.From, complaint.VLANs), ok
}
