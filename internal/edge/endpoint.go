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
	path
	phase  phase
	number uint32 // that the source has given it
	out    feeder
	in     receiver

	timed, sack     bool
	scale, ownScale uint8 // of the windows received and sent
	clock, echo     uint32

	acks     bool // an acknowledgement is due
	resets   bool
	resetSeq uint32
	heard    time.Duration
}

// agree takes what the other host's SYN has offered, of what this side has. No segment may be longer than mss allows.
func (e *endpoint) agree(theirs, ours *Options, mss int) (payload int) {
	const unstated, least = 536, 48
	e.timed, e.sack = theirs.Timed && ours.Timed, theirs.SACK && ours.SACK
	e.scale, e.ownScale = 0, 0
	if theirs.Scales && ours.Scales {
		e.scale, e.ownScale = theirs.Scale, ours.Scale
	}
	for _, stated := range [...]uint16{theirs.MSS, ours.MSS} {
		if stated == 0 {
			stated = unstated
		}
		mss = min(mss, max(int(stated), least))
	}
	if e.timed {
		return mss - timeOption
	}
	return mss
}

// release frees the buffers. The path stays.
func (e *endpoint) release(p *pool) {
	e.out.buffer.release(p)
	e.in.buffer.release(p)
	e.out, e.in = feeder{}, receiver{}
	e.phase, e.acks = unused, false
}

// abort ends the connection with a reset. If that misses, the answer to it draws another.
func (e *endpoint) abort(p *pool) {
	if e.phase == open || e.phase == dialling {
		e.resets, e.resetSeq = true, e.out.highest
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
func (e *endpoint) receive(p *pool, now time.Duration, s *Segment) bool {
	if s.Flags&RST != 0 {
		exact := s.Seq == e.in.next || e.in.ended() && s.Seq == e.in.next+1
		e.acks = e.acks || int(s.Seq-e.in.next) < e.in.limit // RFC 5961's challenge
		return !exact
	}
	distance := int(int32(s.Seq - e.in.next))
	plausible := max(distance, -distance) <= originWindow && e.out.highest-s.Ack <= 2*maxQueued
	if s.Flags&(SYN|ACK) != ACK || !plausible {
		e.acks = e.acks || len(s.Payload) > 0 || s.Flags&SYN != 0 // two bare ones would answer each other for ever
		return true
	}
	e.heard = now
	o := s.ReadOptions()
	if o.Timed && distance <= 0 && !Before(o.Time, e.echo) {
		e.echo = o.Time
	}
	bare := len(s.Payload) == 0 && s.Flags&FIN == 0
	e.out.acknowledge(p, now, s.Ack, int(s.Window)<<e.scale, &o, bare)
	if !bare {
		e.in.accept(p, s)
	}
	e.acks = e.acks || !bare || distance < 0
	return true
}

// finished reports whether both sides have closed, and nothing more is to be sent.
func (e *endpoint) finished() bool { return e.out.done && e.in.ended() && !e.acks }

// transmit sends what is due. It reports whether there is more, for want of room or of a turn.
func (e *endpoint) transmit(p *pool, now time.Duration, port Port) (more bool) {
	if e.resets {
		if !port.Fits(1) {
			return true
		}
		frame := e.start(port.Buffer(), e.resetSeq, 0, RST, 0)
		e.finish(frame, len(frame))
		port.Send(len(frame))
		e.resets = false
	}
	if e.phase != open {
		return false
	}
	if window := e.in.window(p); window > 2*e.in.offered() && window >= e.out.mss {
		e.acks = true
	}
	for range burst {
		if !port.Fits(1) {
			return true
		}
		seq, n, fin, ok := e.out.pick(now)
		switch {
		case ok:
			e.send(p, now, port, seq, n, fin)
		case e.out.probes:
			e.out.probes = false
			e.send(p, now, port, e.out.una-1, 0, false)
		case e.acks:
			e.send(p, now, port, e.out.next, 0, false)
		default:
			e.out.arm(now)
			return false
		}
	}
	return true
}

func (e *endpoint) send(p *pool, now time.Duration, port Port, seq uint32, n int, fin bool) {
	offset, flags := int(seq-e.out.una), uint8(ACK)
	if fin {
		flags |= FIN
	}
	if n > 0 && offset+n == e.out.queued {
		flags |= PSH
	}
	// A FIN is acknowledged only when this side closes too: a clean close must mean that the bytes arrived.
	ack := e.in.next
	if e.in.ended() && e.out.closing {
		ack++
	}
	window := min((e.in.window(p)+1<<e.ownScale-1)>>e.ownScale, 0xffff)
	e.in.edge = e.in.next + uint32(e.in.window(p))

	frame := e.appendTime(e.start(port.Buffer(), seq, ack, flags, uint16(window)), now)
	if blocks := min(e.in.count, 3); n == 0 && e.sack && blocks > 0 {
		frame = append(frame, optionNone, optionNone, optionSACK, byte(2+8*blocks))
		for _, island := range e.in.islands[:blocks] {
			frame = be.AppendUint32(be.AppendUint32(frame, island.start), island.end)
		}
	}
	payload := len(frame)
	frame = frame[:payload+n]
	e.out.buffer.read(p, offset, frame[payload:])
	e.finish(frame, payload)
	port.Send(len(frame))
	e.acks = false
}

func (e *endpoint) appendTime(frame []byte, now time.Duration) []byte {
	if !e.timed {
		return frame
	}
	frame = append(frame, optionNone, optionNone, optionTime, 10)
	return be.AppendUint32(be.AppendUint32(frame, e.clock+uint32(now/time.Millisecond)), e.echo)
}

// dialOptions are what the node offers a server. The MSS is added.
var dialOptions = Options{SACK: true, Scales: true, Scale: originScale}

// sendSYN asks for a new connection, and sets the deadline for the answer.
func (e *endpoint) sendSYN(now time.Duration, port Port, mss uint16) {
	frame := e.start(port.Buffer(), e.out.una-1, 0, SYN, 0xffff)
	frame = be.AppendUint16(append(frame, optionMSS, 4), mss)
	frame = append(frame, optionNone, optionScale, 3, originScale, optionNone, optionNone, optionSACKAllowed, 2)
	e.finish(frame, len(frame))
	port.Send(len(frame))
	e.out.timedAt = now
	e.out.deadline = now + time.Second<<e.out.retries
}

// answered takes a segment while dialling. It reports false if the server has refused.
func (e *endpoint) answered(now time.Duration, s *Segment, mss uint16) bool {
	switch {
	case s.Flags&ACK == 0:
	case s.Ack != e.out.una:
		e.refuse(s) // it is of the connection before, which stands in the way
	case s.Flags&RST != 0:
		return false
	case s.Flags&SYN != 0:
		theirs, ours := s.ReadOptions(), dialOptions
		ours.MSS = mss
		dialled := e.out
		e.out = newFeeder(s.Ack, e.agree(&theirs, &ours, packet.MaxFrame), int(s.Window))
		e.out.asked, e.out.closing = dialled.asked, dialled.closing
		e.out.measure(now - dialled.timedAt)
		wanted := e.in.wanted
		e.in = newReceiver(s.Seq+1, originWindow)
		e.in.wanted = wanted
		e.phase, e.acks = open, true
		e.heard = now
	}
	return true
}
