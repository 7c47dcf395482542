package intercept

import (
	"time"

	"refrain/internal/tcp"
)

const (
	// leastRoom is what a host may send before the source has read any.
	leastRoom   = 256 << 10
	originScale = 9
	maxDials    = 6
	// starvedRetry is when a connection asks again for memory that was not there.
	starvedRetry = 20 * time.Millisecond
)

type phase uint8

const (
	unused phase = iota
	dialling
	open
	failed // and the source has yet to be told
)

// An endpoint joins the source to one host: to the client in the server's name, or to the server in the client's.
type endpoint struct {
	tcp.Endpoint
	in, out tcp.Stream
	session
}

// A session is the part of an endpoint that starts anew with each connection to the origin.
type session struct {
	phase         phase
	number        uint32 // that the source has given it
	first         uint32 // of out
	asked, wanted int    // room for the source's bytes, and bytes that the source has room for

	toldEnd, toldDelivery bool
	dials                 int
	dialledAt             time.Duration
}

// begin opens the stream to the host.
func (e *endpoint) begin(pool *tcp.Pool, p phase, seq uint32) {
	e.In, e.Out = &e.in, &e.out
	e.in = tcp.Stream{}
	e.out.Open(pool, seq)
	e.session = session{phase: p, first: seq}
}

// release frees the streams. The path stays.
func (e *endpoint) release() {
	e.in.Close()
	e.out.Close()
	e.phase = unused
}

// abort ends the connection with a reset, unless it is over.
func (e *endpoint) abort() {
	switch {
	case e.phase == dialling:
		e.Abort(e.first)
	case e.phase == open && !e.Closed():
		e.Abort(e.Next)
	}
	e.release()
}

// grant reserves room for what has been asked, up to twice what can be in flight, and returns how much.
func (e *endpoint) grant() int {
	const mostWaiting = 512 << 10
	target := max(e.Limit()+min(e.Limit(), mostWaiting), tcp.ChunkSize)
	n := min(e.asked, target-e.out.Held()-e.out.Reserved())
	if n <= 0 || n < min(e.asked, target/4, mostWaiting/2) {
		return 0
	}
	n = e.out.Reserve(n)
	e.asked -= n
	return n
}

// read moves the host's bytes to dst, and returns how many.
func (e *endpoint) read(now time.Duration, dst []byte) int {
	n := min(len(dst), e.in.Held(), e.wanted)
	e.in.Read(e.in.Start, dst[:n])
	e.in.Consume(n)
	e.wanted -= n
	e.Drain(now, n)
	return n
}

// transmit sends what is due. It reports whether there is more, for want of room or because its share of the step is used.
func (e *endpoint) transmit(now time.Duration, port tcp.Port) (more bool) {
	if !e.SendReset(port) {
		return true
	}
	if e.phase == open {
		_, more = e.Transmit(now, port, leastRoom+e.Drain(now, 0)-e.in.Held())
	}
	return more
}

// deadline returns when the endpoint must be served again.
func (e *endpoint) deadline(now time.Duration) time.Duration {
	switch {
	case e.phase == dialling:
		return e.dialledAt + time.Second<<e.dials/2
	case e.phase != open:
		return tcp.Never
	case e.asked > 0 && e.out.Held()+e.out.Reserved() == 0:
		return now + starvedRetry
	}
	return e.Deadline()
}

// dial asks for a new connection, if that is due. It reports false if there is no room.
func (e *endpoint) dial(now time.Duration, port tcp.Port, mss uint16) bool {
	if e.phase != dialling || e.dials > 0 && now < e.deadline(now) {
		return true
	}
	var options [12]byte
	h := tcp.Header{Seq: e.first - 1, Flags: tcp.SYN, Window: 0xffff}
	if !port.Fits(1) || !e.Path.Send(port, h, tcp.AppendOffer(options[:0], mss, originScale), nil) {
		return false
	}
	e.dials++
	e.dialledAt = now
	return true
}

// expire acts on the deadline. It reports false if the host has been silent for too long.
func (e *endpoint) expire(now time.Duration) bool {
	if e.phase == dialling {
		return e.dials < maxDials || now < e.deadline(now)
	}
	return e.phase != open || e.Expire(now)
}

// answered takes a segment while dialling. It reports false if the server has refused.
func (e *Interceptor) answered(c *conn, s *tcp.Segment) bool {
	end := &c.ends[Origin]
	switch {
	case !s.Has(tcp.ACK) || !s.Sound():
	case s.Ack != end.first:
		end.Refuse(s) // it is of the connection before, which stands in the way
	case s.Has(tcp.RST):
		return false
	case s.Has(tcp.SYN):
		theirs := s.Greeting()
		ours := tcp.Greeting{Options: tcp.Options{MSS: e.dialMSS(c), SACK: true, Scales: true, Scale: originScale}, Window: 0xffff}
		end.in.Open(e.pool, theirs.Next)
		end.Trip.Seed(e.now - end.dialledAt)
		end.Agree(e.now, &theirs, &ours, e.config.MaxFrame)
		end.phase, end.AckDue = open, true
	}
	return true
}
