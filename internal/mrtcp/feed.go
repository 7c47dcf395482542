package mrtcp

import (
	"time"

	"refrain/internal/edge"
)

const (
	initialSegments = 10
	leastSegments   = 4
	maxNear         = 512 << 10

	// While a router answers for itself, it sends upstream only one ACK for so many bytes or so much time.
	tellBytes = 128 << 10
	tellEvery = 20 * time.Millisecond
)

// A window is a congestion window, as Reno keeps it.
type window struct{ size, threshold, most int64 }

func newWindow(size, most int64) window { return window{size, most, most} }

func (w *window) grow(acked, mss int64) {
	if w.size >= w.threshold {
		acked = max(acked*mss/w.size, 1)
	}
	w.size = min(w.size+acked, w.most)
}

func (w *window) halve(flight, mss int64) {
	w.size = max(min(w.size, flight)/2, leastSegments*mss)
	w.threshold = w.size
}

// firstFar is what a server's window has grown to when its first flight has been acknowledged.
func (c *viewer) firstFar() window { return newWindow(2*initialSegments*c.mss, partSize) }

// fromClient answers a segment that is believed, and sends it upstream with what is left to do.
func (n *router) fromClient(c *viewer, s *segment) {
	c.relays = s.ack != nil || c.relays && !c.disowns(s)
	before := c.acked
	repeats := s.bare() && c.server.position(s.Ack) == c.acked && s.Window == c.client.window
	c.hearClient(s, n.now)
	c.server.next = max(c.server.next, c.acked)
	if c.relays {
		c.spared += uint64(n.answer(s))
		n.link.pass(s.frame)
		return
	}
	c.adjustWindows(before, repeats && c.acked < c.server.next, s.SACKs)
	if n.feed(c) {
		n.hungry.add(c)
	}
	options := s.packOptions(n.options[:0])
	fits := len(options)+ackSize <= maxOptions && s.length()+maxOptions <= c.mss
	a, position, ok := n.ask(c)
	if !fits || !ok {
		n.link.pass(s.frame)
		return
	}
	moreWillCome := before < c.acked && c.acked < min(c.server.next, max(c.fed, c.ripe))
	toldLately := c.acked-c.toldAck < tellBytes && n.now-c.toldAt < tellEvery
	if s.Flags == edge.ACK && s.bare() && !c.losing && a.credit == 0 && moreWillCome && toldLately {
		return
	}
	c.asked = max(c.asked, position+a.credit)
	invites := c.invitesAnswer(s, a, position) && len(options)+ackSize+stateSize <= maxOptions
	if c.runs.holding(position) == nil {
		a.credit = c.grant() // the run may go on, but only the sender can know
	}
	options = a.appendTo(options)
	if invites {
		options = stateOption{ahead: position - c.server.position(s.Ack), window: c.server.window, mss: c.mss}.appendTo(options)
	}
	c.answered = false
	c.toldAck, c.toldAt = c.acked, n.now
	h := headerOf(s)
	n.link.send(&h, s.control(), options, s.Payload)
}

// invitesAnswer reports whether routers without a flow table may answer. They acknowledge all that the client has sent, so the server must have.
func (c *viewer) invitesAnswer(s *segment, a ackOption, position int64) bool {
	return a.credit > 0 && !c.losing && s.bare() && s.Seq == c.server.ack && position-c.server.position(s.Ack) <= maxAhead
}

func (c *viewer) adjustWindows(before int64, duplicate, gap bool) {
	if own := min(c.acked, max(c.fed, c.ripe)) - before; own > 0 {
		c.near.grow(own, c.mss)
	}
	if theirs := c.acked - max(before, c.fed, c.granted); theirs > 0 {
		c.far.grow(theirs, c.mss)
	}
	if c.acked > before {
		c.duplicates = 0
	} else if duplicate {
		c.duplicates++
	}
	c.losing = gap || c.duplicates >= 3
	if c.losing && c.helped && c.acked >= c.recoverAt {
		c.recoverAt = c.server.next
		c.near.halve(c.server.next-c.acked, c.mss)
		c.far.halve(c.far.size, c.mss)
	}
}

// feed sends the client what comes next, as far as the store has it and nobody else is to send it.
// It reports whether to try again without an ACK.
func (n *router) feed(c *viewer) (again bool) {
	for c.phase == established && !c.relays && !c.losing {
		next := c.server.next
		r := c.runs.holding(next)
		if r == nil || c.ripe <= next && next < c.asked {
			return false
		}
		size := min(c.mss, r.end-next)
		if next < c.asked {
			size = min(size, c.ripe-next)
		}
		room := min(c.room, c.acked+c.near.size) - next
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
		n.send(c, r, payload)
	}
	return false
}

func (n *router) hasRoom() bool { return n.lan.Fits(n.config.Reserve + 1) }

func (n *router) send(c *viewer, r *run, payload []byte) {
	start, size := c.server.next, int64(len(payload))
	d := dataOption{label: r.label, offset: r.offsetOf(start), length: size, promised: r.end - start - size, cached: true}
	control := control{c.server.seq(start), c.server.ack, edge.ACK, c.server.window}
	if d.promised == 0 {
		control.flags |= edge.PSH
	}
	n.lan.send(&c.server.header, control, d.appendTo(c.timeOption(n.options[:0], &c.server, &c.client)), payload)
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
	most := min(c.acked+c.far.size, c.room, r.end) - position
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
	h, wanted := headerOf(s).reversed(), content{endpointOf(s.To), s.VLANs, a.label}
	for sent < a.credit && n.hasRoom() {
		payload := n.store.read(n.payload[:min(state.mss, a.credit-sent)], wanted, a.next+sent)
		if len(payload) == 0 {
			break
		}
		options := n.options[:0]
		if s.time != nil {
			options = appendTime(options, be.Uint32(s.time[6:]), s.Time)
		}
		options = dataOption{label: a.label, offset: a.next + sent, length: int64(len(payload)), cached: true}.appendTo(options)
		n.lan.send(&h, control{s.Ack + uint32(state.ahead+sent), s.Seq, edge.ACK, state.window}, options, payload)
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
	setChecksums(s.frame)
	n.counters.ServedBytes += uint64(sent)
	return sent
}
