package tcp

import "time"

const (
	// plausible is how far a host's numbers may be outside those expected.
	plausible = 4 << 20
	burst     = 32 // frames of one endpoint before the next has a turn
)

// An Endpoint is a node's end of a connection to a host. This file has what comes from the host, and transmit.go what goes to it.
type Endpoint struct {
	Sender
	Path    Path
	In, Out *Stream
	// Recent is the host's timestamp, and Clock the one that it is sent. That does not run by itself.
	Recent, Clock Stamp
	AckDue        bool

	timed, ecn      bool
	scale, ownScale uint8 // of the windows received and sent
	congested       bool  // a router has marked a segment from the host, which has not yet slowed down
	slowed          bool  // and the host is to be told that this end has

	acked    uint32 // last
	drained  Meter
	resetDue bool
	resetSeq uint32
}

// Agree takes what the host's SYN has offered, and the one that it was sent. The path and the streams must be set.
func (e *Endpoint) Agree(now time.Duration, host, other *Greeting, maxFrame int) {
	const unstated, least = 536, 48
	*e = Endpoint{Sender: Sender{Trip: e.Trip}, Path: e.Path, In: e.In, Out: e.Out, acked: e.In.Next}
	e.timed, e.ecn = host.Timed && other.Timed, host.ECN && other.ECN
	if host.Scales && other.Scales {
		e.scale, e.ownScale = host.Scale, other.Scale
	}
	mss := e.Path.FitFrame(maxFrame)
	for _, stated := range [...]uint16{host.MSS, other.MSS} {
		if stated == 0 {
			stated = unstated
		}
		mss = min(mss, max(int(stated), least))
	}
	e.Start(e.Out.Next, e.payload(mss), int(host.Window), host.SACK && other.SACK)
	e.Recent.Note(now, host.Time)
	e.Clock.Note(now, other.Time)
	e.In.Edge = e.In.Next + uint32(other.Window)
}

// Resume is for an endpoint that has not been in use, while the host has been sent up to next by other
// means, which have also brought its recent timestamp.
func (e *Endpoint) Resume(una, next uint32, recent Stamp) {
	e.Start(una, e.MSS, e.MSS, e.sack)
	e.Next = next
	e.ResendAll()
	e.Recent, e.Clock = recent, Stamp{}
	e.acked = e.In.Ack()
}

// payload returns what the options of each segment leave of an MSS.
func (e *Endpoint) payload(mss int) int {
	if e.timed {
		return mss - TimeSize
	}
	return mss
}

// Timed reports whether the segments have timestamps.
func (e *Endpoint) Timed() bool { return e.timed }

// A Verdict says what a segment is worth.
type Verdict uint8

// The verdicts.
const (
	Stray   Verdict = iota // the host may have been sent an acknowledgement, to put it right
	Reset                  // by the host
	Genuine                // its acknowledgement has been taken; its bytes are for Take
)

// Check takes the header of a segment from the host.
func (e *Endpoint) Check(now time.Duration, s *Segment) Verdict {
	if !s.Sound() {
		return Stray
	}
	distance := Distance(e.In.Next, s.Seq)
	near := -plausible <= distance && distance <= e.In.Offered()+plausible
	if s.Has(RST) {
		if distance == 0 || s.Seq == e.In.Last() {
			return Reset
		}
		e.AckDue = e.AckDue || near && distance > 0
		return Stray
	}
	o := s.ReadOptions()
	stale := e.timed && o.Timed && e.Recent.Refuses(now, o.Time)
	if !near || stale || s.Flags&(SYN|ACK) != ACK || e.Next-s.Ack > uint32(e.Flight()+plausible) {
		// A host that has really begun anew answers with a reset. Two bare segments would answer each other for ever.
		e.AckDue = e.AckDue || !s.Bare() || s.Has(SYN) || near && distance < 0 && !e.In.Ended()
		return Stray
	}
	if o.Timed && !Before(e.In.Last(), s.Seq) {
		e.Recent.Note(now, o.Time)
	}
	if o.Echo != 0 { // it may have been passed a later one, in a repeated SYN or by another node
		e.Clock.Note(now, o.Echo)
	}
	e.Acknowledge(now, s, int(s.Window)<<e.scale, &o)
	e.Out.Acknowledge(e.Una)
	e.Path.Heed(s)
	if e.ecn {
		e.heedECN(s)
	}
	return Genuine
}

func (e *Endpoint) heedECN(s *Segment) {
	e.congested = s.congested() || e.congested && !s.Has(CWR)
	if s.Has(ECE) {
		e.slowDown()
		e.slowed = true
	}
}

// Take takes the bytes and the FIN of a genuine segment, and returns how many more bytes are in order.
func (e *Endpoint) Take(s *Segment) int {
	before := e.In.Next
	inWindow := Distance(before, s.Seq) <= e.In.Offered()+1<<e.ownScale
	if !s.Bare() && inWindow && !e.In.Accept(s) && !Before(before, s.Seq) {
		e.In.Edge = e.In.Next // there is no memory behind the window, and a host gives up on one that stays open
	}
	e.AckDue = e.AckDue || !s.Bare() || Before(s.Seq, before)
	return int(e.In.Next - before)
}

// Drain notes that n of the host's bytes have been passed on. It returns how much more window the host needs to keep that up.
func (e *Endpoint) Drain(now time.Duration, n int) int {
	const gain, leastPeriod = 3, time.Millisecond // which outruns slow start
	return gain * e.drained.Add(now, max(e.Trip.Smoothed, leastPeriod), n)
}

// TooBig takes a router's word on one of the endpoint's segments.
func (e *Endpoint) TooBig(complaint *TooBig) {
	const leastMTU = 576
	e.Narrow(complaint.Seq, e.payload(e.Path.FitMTU(max(complaint.MTU, leastMTU))))
}

// Abort has a reset sent. If that misses the number that the host expects, the answer to it is for Refuse.
func (e *Endpoint) Abort(seq uint32) { e.resetDue, e.resetSeq = true, seq }

// Refuse answers a segment of a connection that is gone.
func (e *Endpoint) Refuse(s *Segment) {
	if s.Flags&(ACK|RST) == ACK {
		e.Abort(s.Ack)
	}
}

// Closed reports whether both FINs have been acknowledged.
func (e *Endpoint) Closed() bool { return e.Out.FinAcked && e.In.FinAcked && e.acked == e.In.Ack() }
