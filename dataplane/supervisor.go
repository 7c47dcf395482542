package dataplane

import (
	"net/netip"
	"time"

	"refrain/internal/tunnel"
)

// SuperviseEvery is how often Supervise should be called.
const SuperviseEvery = 100 * time.Millisecond

// refusalSpan is for how long a refused handshake explains a silence.
const refusalSpan = 3 * time.Second

// A State says whether the link is up and, if not, why.
type State string

// The states.
const (
	Up             State = "up"
	Waiting        State = "waiting"   // to be called by a peer
	NoAnswer       State = "no-answer" // from the peer
	NoRoute        State = "no-route"  // to the peer
	KeysDiffer     State = "keys-differ"
	VersionsDiffer State = "versions-differ"
	OwnPeer        State = "own-peer" // the peer's address leads back to this end
	NoData         State = "no-data"  // handshakes work, but data does not cross both ways
	NoLink         State = "no-link"  // on a port of a bridge
)

// supervisor is the part of a peer that runs handshakes and follows the route.
type supervisor struct {
	handshake *tunnel.Handshake
	session   tunnel.Terms
	port      uint16
	now       time.Duration
	state     State
	upSince   time.Duration
	// firstLaneSince is when lane 0 began to be answered, or never while it is not.
	firstLaneSince time.Duration
	silences       uint64

	configured, address netip.AddrPort
	called              netip.Addr // by the handshake message in hand, if that is known
	routing

	agreedAt, refusedAt time.Duration
	refusal             State
	rejects             [rejectCount]uint64
	handshakes, epochs  uint64
	handshakeIn         Traffic
	handshakeOut        Traffic
}

func (p *peer) startSupervisor() {
	config := p.config
	p.port = config.Settings.ListenAddress().Port()
	p.configured, p.address = config.Peer, config.Peer
	p.state = Waiting
	p.agreedAt, p.refusedAt = -never, -never
	p.firstLaneSince = never
	p.handshake = tunnel.NewHandshake(tunnel.HandshakeConfig{
		Key: config.Key, Random: config.Random, Lanes: config.workers(), StoreSize: config.Settings.StoreSize,
		Waits: config.Settings.Peer == "" && !config.Peer.IsValid(), Origin: config.Origin, Install: p.install,
		Features: featuresOf(config),
		Send: func(to netip.AddrPort, message []byte) {
			p.handshakeOut.add(framedSize(to, message))
			p.network.sendHandshake(p.called, to, message)
		},
	})
}

func featuresOf(config *Config) tunnel.Features {
	if config.Probe.Released {
		return tunnel.Features{}
	}
	s := &config.Settings
	return tunnel.Features{Repairs: true, Accelerates: true, HandsBack: true, Shares: s.BothWays, Restores: true, Saves: s.StoreDir != ""}
}

var refusals = map[tunnel.Refusal]struct {
	Reject
	State
}{
	tunnel.Garbled: {Foreign, ""}, tunnel.WrongKey: {WrongKey, KeysDiffer},
	tunnel.WrongVersion: {WrongVersion, VersionsDiffer}, tunnel.Reflected: {Reflected, OwnPeer},
}

func (p *peer) receiveHandshake(now time.Duration, from netip.AddrPort, to netip.Addr, message []byte) {
	p.now = now
	p.handshakeIn.add(framedSize(from, message))
	if _, data := tunnel.LaneOf(message); data {
		p.rejects[Misdirected]++
		return
	}
	p.called = to
	refusal, refused := refusals[p.handshake.Receive(now, from, message)]
	p.called = netip.Addr{}
	if !refused {
		return
	}
	p.rejects[refusal.Reject]++
	if refusal.State != "" {
		p.refusal, p.refusedAt = refusal.State, now
	}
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

// silentAfter is when a lane is suspected, before it counts as down.
const silentAfter = tunnel.DownAfter / 2

// surveyLanes also moves each lane that a firewall blocks to the first one's port.
func (p *peer) surveyLanes() survey {
	seen := survey{Activity: tunnel.Activity{Heard: -never, HeardOld: -never}, answered: never, firstAnswered: -never}
	steady := p.firstLaneSince < p.now-time.Second
	p.each(func(c *tunnelCarrier) {
		seen.received += c.received
		seen.loops += c.counters.Drops[Loop]
		seen.portWorks = seen.portWorks || c.portTest.passed
		for _, l := range c.lanes {
			seen.Heard = max(seen.Heard, l.Heard())
			seen.HeardOld = max(seen.HeardOld, l.HeardOld())
			seen.answered = min(seen.answered, l.Answered())
			seen.Sent += l.Counters.Sent
			if l.id == 0 {
				seen.firstAnswered = l.Answered()
			}
			if l.id == 0 && p.now-l.Heard() <= silentAfter {
				p.address = l.envelope.To
			}
			switch silent := p.now-l.Answered() > silentAfter; {
			case l.id == 0 && silent:
				p.firstLaneSince, steady = never, false
				p.silences++
			case l.id == 0:
				p.firstLaneSince = min(p.firstLaneSince, p.now)
			case silent && steady && l.leader:
				l.usePort(p.port)
				l.envelope.To = p.address
			}
		}
	})
	return seen
}

func (p *peer) supervise(now time.Duration) {
	p.now = now
	seen := p.surveyLanes()
	callee := p.address
	if p.configured.IsValid() && now-seen.Heard > silentAfter {
		callee = p.configured
	}
	if p.configured.IsValid() && now-max(seen.Heard, p.agreedAt) > tunnel.DownAfter {
		p.network.answerFrom(netip.Addr{}, callee) // a new call starts from wherever suits this host
	}
	if p.session.Lanes == 0 {
		p.address, seen.answered = callee, -never
	}
	p.followRoute(&seen)
	p.handshake.Tick(now, callee, seen.Activity)
	p.setState(now-seen.answered < tunnel.DownAfter)
}

func (p *peer) setState(up bool) {
	was := p.state
	switch {
	case up:
		p.state = Up
		if was != Up {
			p.upSince = p.now
		}
	case p.now-p.refusedAt < refusalSpan && p.now-p.agreedAt > refusalSpan:
		p.state = p.refusal
	case p.routeError != nil:
		p.state = NoRoute
	case p.now-p.agreedAt < tunnel.DownAfter:
		p.state = NoData
	case p.address.IsValid() || p.config.Settings.Peer != "":
		p.state = NoAnswer
	default:
		p.state = Waiting
	}
}

func (p *peer) install(session tunnel.Terms, change tunnel.Change) {
	agreed := session.Keys.Current != p.session.Keys.Current
	p.session = session
	if agreed {
		p.agreedAt = p.now
		p.handshakes++
		// After a silence, the handshake knows better than the lanes where the peer is.
		if change == tunnel.NewEpoch || p.firstLaneSince == never {
			p.address = session.Peer
			p.network.answerFrom(p.called, p.address)
			p.findRoute()
		}
	}
	switch change {
	case tunnel.NewEpoch:
		p.epochs++
		p.firstLaneSince = never
		p.each(func(c *tunnelCarrier) { c.lanes = nil })
		p.resetStores(session)
		p.each(func(c *tunnelCarrier) { c.openLanes(session, p.ownPorts()) })
		return
	case tunnel.Flush:
		p.flushStores()
	}
	p.each(func(c *tunnelCarrier) {
		for _, l := range c.lanes {
			l.Keys = session.Keys
			if agreed && p.firstLaneSince == never {
				l.envelope.To = session.Peer
			}
		}
		c.paused = false
		c.configureLanes()
	})
}
