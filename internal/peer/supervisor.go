package peer

import (
	"net/netip"
	"time"

	"refrain/internal/tunnel"
)

// These say whether the tunnel is up and, if not, why. Package dataplane explains them.
const (
	Up             = "up"
	Waiting        = "waiting"
	NoAnswer       = "no-answer"
	NoRoute        = "no-route"
	KeysDiffer     = "keys-differ"
	VersionsDiffer = "versions-differ"
	OwnPeer        = "own-peer"
	NoData         = "no-data"
)

const (
	// refusalSpan is for how long a refused handshake explains a silence.
	refusalSpan = 3 * time.Second
	// silentAfter is when a lane is suspected, before it counts as down.
	silentAfter = tunnel.DownAfter / 2
)

// health is the supervisor's judgement of the tunnel.
type health struct {
	state         string
	upSince       time.Duration
	answeredSince time.Duration // on the first lane, or never while it is not
	silences      uint64
}

func (h *health) silent() bool { return h.answeredSince == never }

// Up reports whether every lane has lately been answered.
func (p *Peer) Up() bool { return p.health.state == Up }

// Supervise does what is due apart from traffic: handshakes, the route and the state.
func (p *Peer) Supervise(now time.Duration) {
	p.now = now
	p.surveyLanes(p.each)
	p.judgeLimit(p.each)
	p.act(true)
}

// act follows a survey.
func (p *Peer) act(mayCall bool) {
	s, seen := &p.session, &p.seen
	now := p.now
	callee := s.address
	if s.configured.IsValid() && now-seen.Heard > silentAfter {
		callee = s.configured
	}
	if s.configured.IsValid() && now-max(seen.Heard, s.agreedAt) > tunnel.DownAfter {
		p.config.Network.AnswerFrom(netip.Addr{}, callee, false) // a new call starts from wherever suits this host
	}
	if s.terms.Lanes == 0 {
		s.address, seen.answered = callee, -never
	}
	p.followRoute(seen)
	if !mayCall {
		callee = netip.AddrPort{}
	}
	s.handshake.Tick(now, callee, seen.Activity)
	if !p.Up() {
		p.health.upSince = now
	}
	p.health.state = p.stateAfter(now - seen.answered)
}

func (p *Peer) stateAfter(silence time.Duration) string {
	switch s := &p.session; {
	case silence < tunnel.DownAfter:
		return Up
	case p.now-s.refusedAt < refusalSpan && p.now-s.agreedAt > refusalSpan:
		return s.refusal
	case p.routing.err != nil:
		return NoRoute
	case p.now-s.agreedAt < tunnel.DownAfter:
		return NoData
	case s.address.IsValid() || p.settings.Peer != "":
		return NoAnswer
	}
	return Waiting
}

// A survey is what the workers have seen.
type survey struct {
	tunnel.Activity
	answered      time.Duration // on every lane
	firstAnswered time.Duration // on lane 0
	received      uint64        // from the WAN port
	loops         uint64
	portWorks     bool
}

// surveyLanes also moves each lane that a firewall blocks to the first one's port.
func (p *Peer) surveyLanes(each func(visit func(*Link))) {
	seen := &p.seen
	*seen = survey{Activity: tunnel.Activity{Heard: -never, HeardOld: -never}, answered: never, firstAnswered: -never}
	s, h := &p.session, &p.health
	steady := h.answeredSince < p.now-time.Second
	firstHeard := -never
	each(func(l *Link) {
		seen.received += l.Counters.Received
		seen.loops += l.Counters.Loops
		seen.Frames += l.Encoder.Counters.Total().Frames
		seen.portWorks = seen.portWorks || l.uplink.test.passed
		for _, lane := range l.lanes {
			seen.Heard = max(seen.Heard, lane.Heard())
			seen.HeardOld = max(seen.HeardOld, lane.HeardOld())
			seen.answered = min(seen.answered, lane.Answered())
			seen.Sent += lane.Counters.Sent
			if lane.id == 0 {
				seen.firstAnswered, firstHeard = lane.Answered(), lane.Heard()
				p.limits.noteTrip(lane.RoundTrip(), p.routing.changes)
				l.sending.backlog.queue = p.limits.shortQueue(l)
			}
			if lane.id == 0 && p.now-lane.Heard() <= silentAfter {
				s.address = lane.envelope.To
			}
			// A quiet lane's own way through a NAT may have closed or moved.
			if !lane.leader && lane.Heard() < firstHeard-silentAfter {
				lane.envelope.To = s.address
			}
			switch silent := p.now-lane.Answered() > silentAfter; {
			case lane.id == 0 && silent:
				h.answeredSince, steady = never, false
				h.silences++
			case lane.id == 0:
				h.answeredSince = min(h.answeredSince, p.now)
			case silent && steady && lane.leader:
				lane.usePort(s.port)
				lane.envelope.To = s.address
			}
		}
	})
	if seen.Heard > firstHeard+silentAfter && !h.silent() { // the first lane stands for all, so it must be as fresh
		each((*Link).promptFirst)
	}
	// Lanes that await nothing are not silent. One that is heard and cannot hear may not know it.
	if seen.answered != never {
		seen.Heard = min(max(seen.Heard, seen.answered), seen.firstAnswered)
	}
}

func (l *Link) promptFirst() {
	if l.id == 0 {
		l.lanes[0].Prompt()
		l.lan.Wake()
	}
}
