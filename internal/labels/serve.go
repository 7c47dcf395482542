package labels

import (
	"time"

	"refrain/internal/tcp"
)

const (
	// While a router answers for itself, it sends upstream only one ACK for so many bytes or so much time.
	tellBytes = 128 << 10
	tellEvery = 20 * time.Millisecond
)

func (c *viewer) startWindows() {
	c.near.Start(c.server.seq(c.acked), int(c.mss), int(c.room-c.acked), c.sack)
	c.near.Next = c.server.seq(c.server.next)
	c.far = c.firstFar()
}

// firstFar is what a server's window has grown to when its first flight has been acknowledged.
func (c *viewer) firstFar() tcp.Window {
	return tcp.NewWindow(2*tcp.InitialWindow*int(c.mss), int(c.mss))
}

// fromClient answers a segment that is believed, and sends it upstream with what is left to do.
func (n *router) fromClient(c *viewer, s *segment) {
	c.relays = s.ack != nil || c.relays && !c.disowns(s)
	before := c.acked
	c.hearClient(s)
	n.conns.heard(n.now, &c.conn)
	c.server.next = max(c.server.next, c.acked)
	n.adjustWindows(c, s, before)
	switch {
	case c.relays:
		c.spared += uint64(n.answer(s))
		n.link.pass(s.Frame)
		return
	case c.lacksTerms:
		n.askTerms(c, s)
		return
	}
	// A loss that the router mends is none of the server's business.
	showsLoss := s.ShowsGap(s.Ack) || c.near.Recovering()
	mends := showsLoss && n.canMend(c)
	c.losing = showsLoss && !mends
	n.serve(c)
	options := s.packOptions(n.options[:0])
	if mends {
		options = s.packOptionsBut(n.options[:0], kindSACK)
	}
	fits := len(options)+ackSize <= maxOptions && s.length()+maxOptions <= c.mss
	a, position, ok := n.ask(c)
	if !fits || !ok {
		n.link.pass(s.Frame)
		return
	}
	moreWillCome := (before < c.acked || mends) && c.acked < min(c.server.next, max(c.fed, c.ripe))
	toldLately := c.acked-c.toldAck < tellBytes && n.now-c.toldAt < tellEvery
	if s.Flags == tcp.ACK && s.bare() && !c.losing && a.credit == 0 && moreWillCome && toldLately {
		return
	}
	c.asked = max(c.asked, position+a.credit)
	invites := c.invitesAnswer(s, a, position) && n.canKeep(c, position+a.credit) && len(options)+ackSize+stateSize <= maxOptions
	if c.runs.holding(position) == nil {
		a.credit = c.grant() // the run may go on, but only the sender can know
	}
	options = a.appendTo(options)
	if invites {
		options = stateOption{ahead: position - c.server.position(s.Ack), window: c.server.window, mss: c.mss}.appendTo(options)
	}
	c.answered = false
	c.toldAck, c.toldAt = c.acked, n.now
	n.link.resend(s, s.Header, options, s.Payload)
}

// invitesAnswer reports whether routers without a flow table may answer. They acknowledge all that the client has sent, so the server must have.
func (c *viewer) invitesAnswer(s *segment, a ackOption, position int64) bool {
	return a.credit > 0 && !c.losing && s.bare() && s.Seq == c.server.ack && position-c.server.position(s.Ack) <= maxAhead
}

// canKeep reports whether the store would still have an answer when its turn comes, should it overtake the server's bytes.
func (n *router) canKeep(c *viewer, end int64) bool {
	return !c.overtaken || end-c.server.next <= int64(len(n.store.memory)/2)
}

func (n *router) adjustWindows(c *viewer, s *segment, before int64) {
	if c.near.Trip.Smoothed == 0 && c.server.next == 0 {
		c.near.Trip.Seed(n.now - c.toldAt)
	}
	recovering := c.near.Recovering()
	c.near.Next = tcp.Later(c.near.Next, s.Ack)
	c.near.Acknowledge(n.now, &s.Segment, int(s.Window)<<c.scale, &s.Options)
	if theirs := c.acked - max(before, c.fed, c.granted); theirs > 0 {
		c.far.Grow(n.now, int(theirs), &c.wan)
	}
	if c.helped && !recovering && c.near.Recovering() {
		c.far.Shrink(c.far.Size)
	}
}

// canMend reports whether the router is to resend what the client lacks first. Until it has helped, the server sees to that.
func (n *router) canMend(c *viewer) bool {
	r := c.runs.holding(c.acked)
	return c.helped && r != nil && n.store.stretch(c.contentOf(r.label), r.offsetOf(c.acked), 1, true) > 0
}

// serve sends the client what it has lost and what comes next, as far as the store has it and nobody else is to send it.
func (n *router) serve(c *viewer) {
	if c.phase != established || c.relays || c.lacksTerms {
		return
	}
	c.near.Expire(n.now) // the table gives up first
	if n.mend(c) || n.sendNew(c) {
		n.conns.Wake(c.id)
	}
	if n.canMend(c) {
		c.near.Arm(n.now, false)
	}
	n.conns.WakeBy(c.id, c.near.Deadline())
}

// mend reports whether to try again without an ACK.
func (n *router) mend(c *viewer) (again bool) {
	for c.helped {
		seq, size := c.near.Resend()
		start := c.server.position(seq)
		r := c.runs.holding(start)
		if size == 0 || r == nil {
			break
		}
		if !n.hasRoom() {
			return true
		}
		payload := n.store.read(n.payload[:min(int64(size), r.end-start)], c.contentOf(r.label), r.offsetOf(start))
		if len(payload) == 0 {
			break
		}
		n.send(c, r, start, payload)
		n.counters.ResentBytes += uint64(len(payload))
	}
	return false
}

// sendNew reports whether to try again without an ACK.
func (n *router) sendNew(c *viewer) (again bool) {
	for !c.losing {
		next := c.server.next
		r := c.runs.holding(next)
		if r == nil || c.ripe <= next && next < c.asked {
			return false
		}
		size := min(c.mss, r.end-next)
		if next < c.asked {
			size = min(size, c.ripe-next)
		}
		room := min(c.room-next, int64(c.near.Allowance(n.now)))
		if room <= 0 || room < size && next > c.acked {
			return false
		}
		if !n.hasRoom() {
			return true
		}
		payload := n.store.read(n.payload[:min(size, room)], c.contentOf(r.label), r.offsetOf(next))
		if len(payload) == 0 {
			return next < c.ripe // it may be on its way to another client
		}
		n.send(c, r, next, payload)
		n.noteServed(c, int64(len(payload)))
	}
	return false
}

func (n *router) hasRoom() bool { return n.lan.Fits(n.config.Reserve + 1) }

func (n *router) send(c *viewer, r *run, start int64, payload []byte) {
	size := int64(len(payload))
	d := dataOption{label: r.label, offset: r.offsetOf(start), length: size, promised: r.end - start - size, cached: true}
	h := tcp.Header{Seq: c.server.seq(start), Ack: c.server.ack, Flags: tcp.ACK, Window: c.server.window}
	if d.promised == 0 {
		h.Flags |= tcp.PSH
	}
	n.lan.send(&c.server.path, h, d.appendTo(c.timeOption(n.options[:0], &c.server, &c.client)), payload)
	c.near.Sent(n.now, h.Seq, len(payload))
}

func (n *router) noteServed(c *viewer, size int64) {
	c.server.next += size
	c.helped = true
	if c.server.next > max(c.asked, c.ripe) {
		c.fed, c.answered = c.server.next, true
		c.far = c.firstFar()
	}
	c.labelled += uint64(size)
	c.spared += uint64(size)
	n.counters.ServedBytes += uint64(size)
}

// ask returns the ACK option that asks for what the store lacks next, and the position that it starts at.
func (n *router) ask(c *viewer) (a ackOption, position int64, ok bool) {
	position = max(c.asked, c.server.next)
	r := c.runs.holding(position)
	if r == nil {
		r = c.runs.last()
	}
	if r == nil {
		return a, 0, false
	}
	position = min(max(position, r.start), r.end)
	a = ackOption{label: r.label, next: r.offsetOf(position), answered: c.answered, router: n.config.ID}
	if c.server.next < c.granted { // it is not yet known where the server's first flight ends
		return a, position, true
	}
	most := min(c.acked+int64(c.far.Size), c.room, r.end) - position
	most = min(max(most, 0), maxCredit)
	wanted := c.contentOf(r.label)
	missing := n.store.stretch(wanted, a.next, most+1, false)
	overhang := min(c.overhang(), r.end-position-missing)
	a.credit = most
	if missing <= most && n.store.stretch(wanted, a.next+missing, overhang, true) == overhang {
		a.credit = missing
		a.resumes = c.server.next < position+missing
	}
	return a, position, true
}

// answer is all that a router does without a flow table: it spends an ACK's credit, and passes on the rest.
// It returns how many bytes it has sent.
func (n *router) answer(s *segment) (sent int64) {
	if s.ack == nil || s.state == nil || !s.bare() || n.exempt(s.From, s.To) || !s.Sound() {
		return 0
	}
	a, state := readAck(s.ack), readState(s.state)
	if state.mss < leastMSS/2 || state.ahead+a.credit > maxAhead {
		return 0
	}
	path, wanted := tcp.PathOf(&s.Segment).Reversed(), content{endpointOf(s.To), s.VLANs, a.label}
	for sent < a.credit && n.hasRoom() {
		payload := n.store.read(n.payload[:min(state.mss, a.credit-sent)], wanted, a.next+sent)
		if len(payload) == 0 {
			break
		}
		options := n.options[:0]
		if s.time != nil {
			options = tcp.AppendTime(options, s.Echo, s.Time)
		}
		options = dataOption{label: a.label, offset: a.next + sent, length: int64(len(payload)), cached: true}.appendTo(options)
		n.lan.send(&path, tcp.Header{Seq: s.Ack + uint32(state.ahead+sent), Ack: s.Seq, Flags: tcp.ACK, Window: state.window}, options, payload)
		sent += int64(len(payload))
	}
	if sent == 0 {
		return 0
	}
	a.next += sent
	a.credit -= sent
	a.answered = true
	state.ahead += sent
	a.appendTo(s.ack[:0])
	state.appendTo(s.state[:0])
	s.Rewrite(s.Header)
	n.counters.ServedBytes += uint64(sent)
	return sent
}
