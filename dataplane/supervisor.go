package dataplane

import (
	"net/netip"
	"time"

	"refrain/internal/tunnel"
)

// SuperviseEvery is how often Supervise should be called.
const SuperviseEvery = 100 * time.Millisecond

const (
	routeEvery  = 500 * time.Millisecond
	troubleSpan = 3 * time.Second // for which a refused handshake explains a silence
)

// A State says whether the tunnel is up and, if not, why.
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
)

// supervisor is the part of an End that runs handshakes and follows the route.
type supervisor struct {
	handshake *tunnel.Handshake
	link      tunnel.Link
	port      uint16
	now       time.Duration
	state     State
	upSince   time.Duration
	// firstLaneSince is when lane 0 began to be answered, or never while it is not.
	firstLaneSince time.Duration

	configured, peer netip.AddrPort
	routedTo         netip.Addr
	routedAt         time.Duration
	route            Path
	routeError       error

	agreedAt, troubledAt time.Duration
	trouble              State
	rejects              [rejectCount]uint64
	handshakes, epochs   uint64
	handshakeIn          Traffic
	handshakeOut         Traffic
}

func (e *End) startSupervisor() {
	config := &e.config
	e.port, e.configured, e.peer = config.Settings.ListenAddress().Port(), config.Peer, config.Peer
	e.state, e.agreedAt, e.troubledAt, e.firstLaneSince = Waiting, -never, -never, never
	e.handshake = tunnel.NewHandshake(tunnel.HandshakeConfig{
		Key: config.Key, Random: config.Random, Lanes: len(e.workers), StoreSize: config.Settings.StoreSize,
		Waits: config.Settings.Peer == "" && !config.Peer.IsValid(), Origin: config.Origin, Install: e.install,
		Send: func(to netip.AddrPort, message []byte) {
			e.handshakeOut.add(framedSize(to, message))
			config.SendHandshake(to, message)
		},
	})
}

// SetPeer changes whom the end calls while the tunnel is down.
func (e *End) SetPeer(peer netip.AddrPort) {
	e.control.Lock()
	defer e.control.Unlock()
	e.configured = peer
}

var troubles = map[tunnel.Trouble]struct {
	Reject
	State
}{
	tunnel.Garbled: {Foreign, ""}, tunnel.WrongKey: {WrongKey, KeysDiffer},
	tunnel.WrongVersion: {WrongVersion, VersionsDiffer}, tunnel.Reflected: {Reflected, OwnPeer},
}

// Handshake takes a datagram that came to this end's port but not to its WAN queues.
func (e *End) Handshake(now time.Duration, from netip.AddrPort, message []byte) {
	e.control.Lock()
	defer e.control.Unlock()
	e.now = now
	e.handshakeIn.add(framedSize(from, message))
	if _, data := tunnel.LaneOf(message); data {
		e.rejects[Misdirected]++
	} else if trouble, refused := troubles[e.handshake.Receive(now, from, message)]; refused {
		if e.rejects[trouble.Reject]++; trouble.State != "" {
			e.trouble, e.troubledAt = trouble.State, now
		}
	}
}

// Supervise does what is due apart from traffic: handshakes, the route and the state.
func (e *End) Supervise(now time.Duration) {
	e.control.Lock()
	defer e.control.Unlock()
	e.now = now
	heard, worst, sent := -never, never, uint64(0)
	steady := e.firstLaneSince < now-time.Second
	e.each(func(w *worker) {
		for _, l := range w.lanes {
			heard, worst, sent = max(heard, l.Heard()), min(worst, l.Answered()), sent+l.Counters.Sent
			switch silent := now-l.Answered() > tunnel.DownAfter/2; {
			case l.id == 0 && silent:
				e.firstLaneSince, steady = never, false
			case l.id == 0:
				e.peer, e.firstLaneSince = l.envelope.To, min(e.firstLaneSince, now)
			case silent && steady && l.leader:
				// The first lane gets through and this one does not: a firewall knows only one port.
				l.usePort(e.port)
				l.envelope.To = e.peer
			}
		}
	})
	callee := e.peer
	if now-heard > tunnel.DownAfter/2 && e.configured.IsValid() {
		callee = e.configured
	}
	if e.link.Lanes == 0 {
		e.peer, worst = callee, -never
	}
	if e.peer.IsValid() && (e.peer.Addr() != e.routedTo || now-e.routedAt >= routeEvery || e.routeError != nil) {
		e.findRoute()
	}
	e.handshake.Tick(now, callee, heard, sent)
	e.setState(now-worst < tunnel.DownAfter)
}

func (e *End) setState(up bool) {
	was := e.state
	switch {
	case up:
		if e.state = Up; was != Up {
			e.upSince = e.now
		}
	case e.now-e.troubledAt < troubleSpan && e.now-e.agreedAt > troubleSpan:
		e.state = e.trouble
	case e.routeError != nil:
		e.state = NoRoute
	case e.now-e.agreedAt < tunnel.DownAfter:
		e.state = NoData
	case e.peer.IsValid() || e.config.Settings.Peer != "":
		e.state = NoAnswer
	default:
		e.state = Waiting
	}
}

// ownPorts reports whether each lane leaves from a port of its own, for RSS and ECMP to spread.
func (e *End) ownPorts() bool {
	return e.link.Leader && !e.config.Settings.SinglePort && int(e.port)+e.link.Lanes <= 1<<16
}

func (e *End) findRoute() {
	ports := 1
	if e.ownPorts() {
		ports = e.link.Lanes
	}
	path, err := e.config.Route(e.peer.Addr(), ports)
	e.routedTo, e.routedAt, e.routeError = e.peer.Addr(), e.now, err
	if err == nil && path != e.route {
		e.route = path
		e.each(func(w *worker) {
			w.path = path
			w.configureLanes()
		})
	}
}

func (e *End) install(link tunnel.Link, change tunnel.Change) {
	agreed := link.Keys.Current != e.link.Keys.Current
	if e.link = link; agreed {
		e.agreedAt = e.now
		e.handshakes++
		// After a silence, the handshake knows better than the lanes where the peer is.
		if change == tunnel.NewEpoch || e.firstLaneSince == never {
			e.peer = link.Peer
			e.findRoute()
		}
	}
	switch change {
	case tunnel.NewEpoch:
		e.epochs++
		e.firstLaneSince = never
		e.each(func(w *worker) { w.lanes = nil })
		e.store.Reset(link.StoreSize)
		e.mirror.Reset(link.StoreSize)
		e.each(func(w *worker) { w.openLanes(link, e.ownPorts()) })
		return
	case tunnel.Flush:
		e.each(func(w *worker) {
			w.paused = true
			w.encoder.Flush()
		})
		e.store.Flush()
	}
	e.each(func(w *worker) {
		for _, l := range w.lanes {
			if l.Keys = link.Keys; agreed && e.firstLaneSince == never {
				l.envelope.To = link.Peer
			}
		}
		w.paused = false
		w.configureLanes()
	})
}

// Flush asks both ends to empty their stores. Stats.Flushing says when they have.
func (e *End) Flush() {
	e.control.Lock()
	defer e.control.Unlock()
	e.handshake.RequestFlush()
}
