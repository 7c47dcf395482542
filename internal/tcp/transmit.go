package tcp

import "time"

// Unsent returns how many bytes wait for the host's window, or for the path's.
func (e *Endpoint) Unsent() int { return max(Distance(e.Next, e.Out.Next), 0) }

// window returns the one to offer, of at most so much room. It takes back nothing that is offered, except from a
// host that has finished: while its FIN waits for the reader, only a closed window keeps it from giving up.
func (e *Endpoint) window(room int) int {
	if e.In.Ended() {
		return 0
	}
	return max(min(room, e.In.Room(), 0xffff<<e.ownScale), e.In.Offered())
}

// SendReset sends one if it is due. It reports false if that must wait for room.
func (e *Endpoint) SendReset(port Port) bool {
	if e.resetDue && port.Fits(1) {
		e.resetDue = !e.Path.Send(port, Header{Seq: e.resetSeq, Flags: RST}, nil, nil)
	}
	return !e.resetDue
}

// Transmit sends what is due, and lets the host send up to room more bytes.
// More says that it has stopped for want of a turn, or of room in the port.
func (e *Endpoint) Transmit(now time.Duration, port Port, room int) (sent, more bool) {
	window := e.window(room)
	opens := window > 2*e.In.Offered() && window >= min(e.MSS, ChunkSize)
	e.AckDue = e.AckDue || opens || e.acked != e.In.Ack()
	for range burst {
		if !port.Fits(1) {
			return sent, true
		}
		switch seq, n := e.pick(now); {
		case n > 0:
			e.send(port, seq, n, window)
			e.Sent(now, seq, n)
		case e.probesWindow:
			e.probesWindow = false
			e.send(port, e.Una-1, 0, window)
		case e.AckDue:
			// A host that has shrunk its window would ignore a segment beyond that.
			e.send(port, e.Una+uint32(min(e.Flight(), e.Window)), 0, window)
		default:
			e.Arm(now, e.Unsent() > 0)
			return sent, false
		}
		sent = true
	}
	return true, true
}

// Probe has the host asked for an acknowledgement, as by a keepalive.
func (e *Endpoint) Probe() { e.probesWindow = true }

// SendBare sends an acknowledgement with any sequence number, if there is room.
func (e *Endpoint) SendBare(port Port, seq uint32) {
	if port.Fits(1) {
		e.send(port, seq, 0, e.window(0))
	}
}

// pick returns the next segment, whose length counts its FIN.
func (e *Endpoint) pick(now time.Duration) (seq uint32, n int) {
	if !e.Out.IsOpen() {
		return 0, 0
	}
	if seq, n = e.Resend(); n > 0 {
		return seq, n
	}
	unsent := e.Unsent()
	if unsent > 0 {
		n = min(e.MSS, unsent, e.Allowance(now))
	}
	switch {
	case n < min(e.MSS, unsent) && e.Flight() > 0: // a sliver
		return 0, 0
	case n == unsent:
		return e.Next, Distance(e.Next, e.Out.Last())
	}
	return e.Next, n
}

func (e *Endpoint) send(port Port, seq uint32, n, window int) {
	// The window is rounded up, so that its edge never moves back.
	h := Header{Seq: seq, Ack: e.In.Ack(), Flags: ACK, Window: uint16(min((window+1<<e.ownScale-1)>>e.ownScale, 0xffff))}
	if n > 0 && Before(e.Out.Next, seq+uint32(n)) {
		h.Flags |= FIN
		n--
	}
	if n > 0 && seq+uint32(n) == e.Out.Next {
		h.Flags |= PSH
	}
	capable := e.ecn && n > 0 && seq == e.Next
	if e.congested {
		h.Flags |= ECE
	}
	if capable && e.slowed {
		h.Flags |= CWR
		e.slowed = false
	}
	e.Out.MarkUrgent(&h)

	frame := e.Path.Start(port.Buffer(), h)
	if capable {
		at, shift := ecnField(frame[e.Path.network:])
		*at |= ecnCapable << shift
	}
	if e.timed {
		frame = AppendTime(frame, e.Clock.Value, e.Recent.Value)
	}
	if n == 0 && e.sack {
		frame = e.In.early.appendSACK(frame, e.In.newest)
	}
	payload := len(frame)
	frame = frame[:payload+n]
	e.Out.Read(seq, frame[payload:])
	e.Path.Finish(frame, payload)
	port.Send(len(frame))

	e.In.Edge = e.In.Next + uint32(window)
	// A host ignores the rest of a probe, and a segment with bytes has no room to say what is missing.
	if !Before(seq, e.Una) && (n == 0 || !e.In.HasGap()) {
		e.AckDue, e.acked = false, h.Ack
	}
}
