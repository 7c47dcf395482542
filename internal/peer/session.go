package peer

import (
	"cmp"
	"net/netip"
	"time"

	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/tunnel"
)

// A session is the handshake with a peer, and what has come of it.
type session struct {
	handshake *tunnel.Handshake
	terms     tunnel.Terms
	port      uint16 // ours

	configured, address netip.AddrPort
	called              netip.Addr // by the handshake message in hand, if that is known

	agreedAt, refusedAt time.Duration
	refusal             string // a state
	handshakes, epochs  uint64
	messages            Messages
}

func (p *Peer) startSupervisor() {
	config, s := &p.config, &p.session
	p.health = health{state: Waiting, answeredSince: never}
	s.port = config.Port
	if config.Tier != nil {
		p.account = config.Tier.Open(config.Credentials.Secret(), p.store, p.mirror)
	}
	s.configured, s.address = config.Address, config.Address
	s.agreedAt, s.refusedAt = -never, -never
	s.handshake = tunnel.NewHandshake(tunnel.HandshakeConfig{
		Credentials: config.Credentials, Routed: p.routed, Random: config.Random, Lanes: config.Workers, StoreSize: config.Settings.StoreSize,
		Slot: config.Slot, Patience: patienceOf(config, config.Settings), Now: p.now,
		Waits: config.Settings.Peer == "" && !config.Address.IsValid(), Origin: config.Origin, Install: p.install,
		Version: cmp.Or(config.Probe.Version, protocol.Version), Features: featuresOf(config),
		Send: func(to netip.AddrPort, message []byte) {
			s.messages.Out.Add(framedSize(to, message))
			config.Network.SendHandshake(s.called, to, message)
		},
	})
}

func framedSize(peer netip.AddrPort, message []byte) int {
	return (&packet.Envelope{To: peer}).Size() + len(message)
}

func featuresOf(config *Config) tunnel.Features {
	if config.Probe.Released {
		return tunnel.Features{}
	}
	s, alone := config.Settings, config.Hub == nil
	return tunnel.Features{
		Repairs: true, Accelerates: true, HandsBack: true,
		Shares: alone && s.BothWays, Restores: alone, Saves: alone && s.StoreDir != "", Pools: !alone, Tiered: config.Tier != nil,
		Blocks: true, TellsLimit: true, ChaCha: config.Probe.LacksAES || !tunnel.HasAES(),
	}
}

// Rekey does nothing unless the credentials have changed.
func (p *Peer) Rekey(c tunnel.Credentials) {
	if c == p.config.Credentials {
		return
	}
	p.config.Credentials = c
	p.session.handshake.Rekey(p.now, c)
	if p.disk != nil {
		p.disk.Rekey(c.Secret())
		p.disk.loop.Wake()
	}
	if p.account != nil {
		p.each((*Link).endRound)
		p.account.Rekey(c.Secret())
		p.beginRound()
	}
}

// DropFormerPeer ends a session whose public key has been replaced.
func (p *Peer) DropFormerPeer() { p.session.handshake.DropFormerPeer(p.now) }

// UsePort follows a change of this end's port, which all lanes share.
func (p *Peer) UsePort(port uint16) {
	p.each(func(l *Link) {
		for _, lane := range l.lanes {
			lane.usePort(port)
		}
		l.port, l.uplink.moved = port, true
	})
	p.session.port = port
	if p.session.address.IsValid() {
		_ = p.FindRoute() // the status has it
	}
}

// Call changes whom to call while the tunnel is down.
func (p *Peer) Call(address netip.AddrPort) { p.session.configured = address }

// Address returns where the peer is, or last was.
func (p *Peer) Address() netip.AddrPort { return p.session.address }

// Recall gives a peer that has not been met the address at which it last was.
func (p *Peer) Recall(address netip.AddrPort) {
	if s := &p.session; !s.address.IsValid() {
		s.address = address
	}
}

var refusalStates = [tunnel.Refusals]string{tunnel.WrongKey: KeysDiffer, tunnel.WrongVersion: VersionsDiffer, tunnel.Reflected: OwnPeer}

// Handshake takes a datagram that came to this end's port but not to its WAN queues. The address that it went to may be unknown.
func (p *Peer) Handshake(now time.Duration, from netip.AddrPort, to netip.Addr, message []byte) {
	if _, data := tunnel.LaneOf(message); data {
		p.session.messages.In.Add(framedSize(from, message))
		p.session.messages.Misdirected++
		return
	}
	p.receive(now, from, to, message, func() tunnel.Refusal { return p.session.handshake.Receive(now, from, message) })
}

func (p *Peer) receive(now time.Duration, from netip.AddrPort, to netip.Addr, message []byte, act func() tunnel.Refusal) tunnel.Refusal {
	s := &p.session
	p.now = now
	s.messages.In.Add(framedSize(from, message))
	s.called = to
	refusal := act()
	s.called = netip.Addr{}
	s.messages.Refused[refusal]++
	if state := refusalStates[refusal]; state != "" {
		s.refusal, s.refusedAt = state, now
	}
	return refusal
}

func (p *Peer) install(terms tunnel.Terms, change tunnel.Change) {
	s := &p.session
	agreed := change != tunnel.Expired && terms.Keys.Current != s.terms.Keys.Current
	s.terms = terms
	if agreed {
		s.agreedAt = p.now
		s.handshakes++
		p.limits.noteTrip(terms.RoundTrip, p.routing.changes)
		// After a silence, the handshake knows better than the lanes where the peer is.
		if change == tunnel.NewEpoch || p.health.silent() {
			s.address = terms.Peer
			p.config.Network.AnswerFrom(s.called, s.address, p.settings.Peer == "")
			_ = p.FindRoute() // the status has it
		}
	}
	switch change {
	case tunnel.NewEpoch:
		s.epochs++
		p.health.answeredSince = never
		p.each(func(l *Link) {
			l.drain() // in vain, but its frames are then counted
			l.lanes = nil
			l.endRound()
		})
		p.resetStores(terms)
		p.each(func(l *Link) { l.openLanes(terms, p.ownPorts()) })
		p.beginRound()
		return
	case tunnel.Flush:
		p.flushStores()
	}
	p.each(func(l *Link) {
		for _, lane := range l.lanes {
			lane.Keys = terms.Keys
			if agreed && p.health.silent() {
				lane.envelope.To = terms.Peer
			}
		}
		l.paused = false
		l.configureLanes()
	})
}
