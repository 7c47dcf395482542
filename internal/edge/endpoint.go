package edge

import (
	"time"

	"refrain/internal/packet"
)

const (
	// These bound what waits to be read: requests, and responses over a long path.
	clientWindow, originWindow = 256 << 10, 4 << 20
	originScale                = 7
	maxDials                   = 6
	burst                      = 32 // frames of one endpoint before the next has a turn
)

// A Port takes frames.
type Port interface {
	Fits(n int) bool
	Buffer() []byte
	Send(n int)
}

type phase uint8

const (
	unused phase = iota
	dialling
	open
	failed // and the source has yet to be told
)

// An endpoint is the node's end of a TCP connection: to the client in the server's name, or to the server in the client's.
type endpoint struct {
	Path
	phase  phase
	number uint32 // that the source has given it
	out    outbox
	in     receiver

	Terms

	acks     bool // an acknowledgement is due
	resets   bool
	resetSeq uint32
	heard    time.Duration
}

// release frees the buffers. The path stays.
func (e *endpoint) release(p *Pool) {
	e.out.buffer.Release(p)
	e.in.buffer.Release(p)
	e.out, e.in = outbox{}, receiver{}
	e.phase, e.acks = unused, false
}

// abort ends the connection with a reset. If that misses, the answer to it draws another.
func (e *endpoint) abort(p *Pool) {
	if e.phase == open || e.phase == dialling {
		e.resets, e.resetSeq = true, e.out.Highest
	}
	e.release(p)
}

// refuse answers a segment of a connection that is gone.
func (e *endpoint) refuse(s *Segment) {
	if s.Flags&(ACK|RST) == ACK {
		e.resets, e.resetSeq = true, s.Ack
	}
}

// receive takes a segment for an open endpoint. It reports false if that has reset it.
func (e *endpoint) receive(p *Pool, now time.Duration, s *Segment) bool {
	if s.Flags&RST != 0 {
		exact := s.Seq == e.in.Next || e.in.ended() && s.Seq == e.in.Next+1
		e.acks = e.acks || int(s.Seq-e.in.Next) < e.in.limit // RFC 5961's challenge
		return !exact
	}
	distance := int(int32(s.Seq - e.in.Next))
	plausible := max(distance, -distance) <= originWindow && e.out.Highest-s.Ack <= 2*maxQueued
	if s.Flags&(SYN|ACK) != ACK || !plausible {
		e.acks = e.acks || len(s.Payload) > 0 || s.Flags&SYN != 0 // two bare ones would answer each other for ever
		return true
	}
	e.heard = now
	o := s.ReadOptions()
	if distance <= 0 {
		e.NoteTime(&o)
	}
	bare := s.Bare()
	e.out.acknowledge(p, now, s, e.WindowOf(s), &o)
	if !bare {
		e.in.accept(p, s)
	}
	e.acks = e.acks || !bare || distance < 0
	return true
}

// finished reports whether both sides have closed, and nothing more is to be sent.
func (e *endpoint) finished() bool { return e.out.Done && e.in.ended() && !e.acks }

// transmit sends what is due. It reports whether there is more, for want of room or of a turn.
func (e *endpoint) transmit(p *Pool, now time.Duration, port Port) (more bool) {
	if e.resets {
		if !port.Fits(1) {
			return true
		}
		frame := e.Start(port.Buffer(), e.resetSeq, 0, RST, 0)
		e.Finish(frame, len(frame))
		port.Send(len(frame))
		e.resets = false
	}
	if e.phase != open {
		return false
	}
	if window := e.in.window(p); window > 2*e.in.offered() && window >= e.out.MSS {
		e.acks = true
	}
	for range burst {
		if !port.Fits(1) {
			return true
		}
		seq, n, fin, ok := e.out.Pick(now)
		switch {
		case ok:
			e.send(p, now, port, seq, n, fin)
		case e.out.Probes:
			e.out.Probes = false
			e.send(p, now, port, e.out.Una-1, 0, false)
		case e.acks:
			e.send(p, now, port, e.out.BareSeq(), 0, false)
		default:
			e.out.Arm(now)
			return false
		}
	}
	return true
}

func (e *endpoint) send(p *Pool, now time.Duration, port Port, seq uint32, n int, fin bool) {
	offset, flags := int(seq-e.out.Una), uint8(ACK)
	if fin {
		flags |= FIN
	}
	if n > 0 && offset+n == e.out.Queued {
		flags |= PSH
	}
	// A FIN is acknowledged only when this side closes too: a clean close must mean that the bytes arrived.
	ack := e.in.Next
	if e.in.ended() && e.out.Closing {
		ack++
	}
	window := e.WindowField(e.in.window(p))
	e.in.edge = e.in.Next + uint32(e.in.window(p))

	frame := e.AppendTime(e.Start(port.Buffer(), seq, ack, flags, window), now)
	if n == 0 && e.SACK {
		frame = e.in.AppendSACK(frame)
	}
	payload := len(frame)
	frame = frame[:payload+n]
	e.out.buffer.Read(p, offset, frame[payload:])
	e.Finish(frame, payload)
	port.Send(len(frame))
	e.acks = false
}

// dialOptions are what the node offers a server. The MSS is added.
var dialOptions = Options{SACK: true, Scales: true, Scale: originScale}

// sendSYN asks for a new connection, and sets the deadline for the answer.
func (e *endpoint) sendSYN(now time.Duration, port Port, mss uint16) {
	frame := e.Start(port.Buffer(), e.out.Una-1, 0, SYN, 0xffff)
	frame = be.AppendUint16(append(frame, optionMSS, 4), mss)
	frame = append(frame, optionNone, optionScale, 3, originScale, optionNone, optionNone, optionSACKAllowed, 2)
	e.Finish(frame, len(frame))
	port.Send(len(frame))
	e.out.timedAt = now
	e.out.Deadline = now + time.Second<<e.out.retries
}

// answered takes a segment while dialling. It reports false if the server has refused.
func (e *endpoint) answered(now time.Duration, s *Segment, mss uint16) bool {
	switch {
	case s.Flags&ACK == 0:
	case s.Ack != e.out.Una:
		e.refuse(s) // it is of the connection before, which stands in the way
	case s.Flags&RST != 0:
		return false
	case s.Flags&SYN != 0:
		theirs, ours := s.ReadOptions(), dialOptions
		ours.MSS = mss
		dialled := e.out
		e.out = outbox{Feeder: NewFeeder(s.Ack, e.Agree(&theirs, &ours, packet.MaxFrame), int(s.Window))}
		e.out.asked, e.out.Closing = dialled.asked, dialled.Closing
		e.out.measure(now - dialled.timedAt)
		wanted := e.in.wanted
		e.in = newReceiver(s.Seq+1, originWindow)
		e.in.wanted = wanted
		e.phase, e.acks = open, true
		e.heard = now
	}
	return true
}
