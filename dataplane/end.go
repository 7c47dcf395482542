// Package dataplane joins ports, workers and a link into a node: one end of a tunnel, or a bridge.
//
// Open and OpenBridge run a node on network interfaces. New and NewBridge make one on any
// queues, to be run on threads by Start or, a step at a time and on any clock, by Step.
//
// The package only wires. A worker (worker.go) passes batches of frame descriptors through these stages:
//
//	from the LAN   ingress.go, services.go, then a peer's link (roster.go, and package peer) or a bridge's wire.go
//	from the WAN   demux.go, that link or wire, egress.go, and services.go the other way
//
// A worker owns its sockets and its share of every stage, and runs each batch to completion. Where a port has fewer
// queues than there are workers, or a datagram lands on another lane's queue, frames pass through single-producer
// rings. When queues come or go, all workers pause between two steps and are wired anew (wiring.go), which adds memory
// for those rings. The methods of an End are safe for concurrent use: they reach a worker between two batches.
//
// By default there is a worker for each receive queue, up to the cores available. They are pinned by --cpus, or where
// the machine has two cores for each and two more. Only pinned workers spin, for 200 µs; the others sleep in poll.
//
// Datagrams on a socket are pinned to the interface that the supervisor has approved, except IPv6 from a set address,
// and any that come back on the LAN port are dropped.
package dataplane

import (
	"crypto/rand"
	"errors"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"refrain/internal/peer"
	"refrain/internal/probe"
	"refrain/internal/settings"
	"refrain/internal/tier"
	"refrain/shim"
)

// Settings has a field for each setting in the manual, and sets them by name.
type Settings = settings.Values

// DefaultSettings returns the settings of an end for which nothing has been set.
func DefaultSettings() Settings { return settings.Defaults() }

// A Config is what an End is made from.
type Config struct {
	Settings Settings
	Key      [32]byte // unless the settings are from a WireGuard file
	LAN, WAN Port
	Peer     netip.AddrPort // whom to call, if anyone; a hub calls its file's Endpoints
	// Standby may have queues that reach the peer another way, as a UDP socket does.
	// The end always listens to them, and sends by them while what it sends by WAN gets no answer.
	Standby Port

	// SendHandshake transmits a handshake message; the answers go to End.Handshake.
	SendHandshake func(to netip.AddrPort, message []byte)
	// Route finds the path to the peer, whose datagrams will arrive on so many ports from ours.
	Route func(peer netip.Addr, ports int) (Path, error)

	// Stepped says that the end will be run by Step. The HTTP cache and store-dir then keep that time, and use their disks only within a step.
	Stepped bool

	Origin time.Time    // the wall clock's reading at time zero
	Random io.Reader    // crypto/rand by default
	Probe  *probe.Hooks // for this module's own tools
}

func (c *Config) workers() int { return max(c.Settings.Workers, 1) }

// An End is a node: one end of a tunnel, or a bridge.
type End struct {
	config            Config
	members           members             // none in a bridge
	networks          func() peer.Network // makes one for each
	hub               *peer.Hub           // nil while the node has only ever had one peer
	tier              *tier.Tier          // nil without store-disk
	publicKey         string              // of a hub
	peersError        error
	retired           Stats         // the totals of peers that have gone
	bridge            *bridge       // nil in a tunnel
	cache             *httpCache    // nil if there is none
	labels            *labelStage   // nil if there is none
	acceleration      *acceleration // nil until accelerate is first on
	accelerationError error
	stepped           time.Duration // the time of the last Step
	stations          stations
	allowed           *allowedIPs // nil unless the tunnel is routed
	workers           []*worker

	control              sync.Mutex  // never taken by a worker
	closedLAN, closedWAN kernelDrops // of queues that are gone
}

// New returns one end of a tunnel, with Settings.Workers workers and at least one.
func New(config Config) (*End, error) {
	return newEnd(config, func() peer.Network { return configNetwork{&config} })
}

// NewBridge returns a node whose link is the WAN port itself. It has no use for the key,
// the peer, the standby or the functions in config, or for the methods that concern those.
func NewBridge(config Config) (*End, error) {
	config.Standby = Port{}
	return newEnd(config, nil)
}

// newEnd returns a bridge if there is no network to find a peer on.
func newEnd(config Config, networks func() peer.Network) (*End, error) {
	for _, port := range []Port{config.LAN, config.WAN} {
		if len(port.Receivers) == 0 || len(port.Senders) == 0 || port.MaxFrame < 1 {
			return nil, errors.New("each port needs a receiver, a sender and a longest frame")
		}
	}
	if config.Random == nil {
		config.Random = rand.Reader
	}
	if config.Probe == nil {
		config.Probe = &probe.Hooks{}
	}
	config.LAN.MaxFrame = min(config.LAN.MaxFrame, shim.MaxFrame)
	e := &End{config: config, networks: networks, members: members{bySlot: map[int]*member{}, byKey: map[[32]byte]*member{}}}
	if err := e.open(); err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

func (e *End) open() (err error) {
	if e.networks == nil {
		e.bridge = new(bridge)
	}
	if e.cache, err = openCache(&e.config, e.clock); err != nil {
		return err
	}
	if e.labels, err = openLabels(&e.config); err != nil {
		return err
	}
	for id := range e.config.workers() {
		if err := e.addWorker(); err != nil {
			return err
		}
		if hook := e.config.Probe.Step; hook != nil {
			hook(e.workers[id].run)
		}
	}
	e.connect()
	if e.bridge == nil {
		if err := e.openTier(); err != nil {
			return err
		}
	}
	switch s := &e.config.Settings; {
	case e.bridge != nil:
	case settings.IsHub(s):
		err = e.followFile(s)
	default:
		err = e.addSole()
	}
	if err != nil {
		return err
	}
	e.Apply(e.config.Settings)
	return e.accelerationError
}

// Start runs each worker on a thread of its own, with Config.Origin as time zero.
func (e *End) Start() error {
	for _, w := range e.workers {
		if err := w.loop.Start(w.run); err != nil {
			return err
		}
	}
	if e.cache != nil {
		return e.cache.loop.Start(e.cache.step)
	}
	return nil
}

func (e *End) clock() time.Time {
	if e.config.Stepped {
		return e.config.Origin.Add(e.stepped)
	}
	return time.Now()
}

// Step runs each worker once, for an end that has not been started. It reports
// whether there was any work, and by when Step must be called again.
func (e *End) Step(now time.Duration) (busy bool, due time.Duration) {
	e.stepped, due = now, never
	if e.cache != nil {
		busy, due = e.cache.step(now)
	}
	if e.tier != nil {
		worked, next := e.tier.Step(now)
		busy = busy || worked
		due = min(due, next)
	}
	sole := e.members.sole()
	if sole != nil {
		worked, next := sole.Step(now)
		busy = busy || worked
		due = min(due, next)
	}
	for _, w := range e.workers {
		sent := w.step.counters.LANOut.Frames
		worked, next := w.run(now)
		// A frame that a timer has let go may be in a relay, which would wake a worker that had a thread.
		busy = busy || worked || w.step.counters.LANOut.Frames != sent
		due = min(due, next)
	}
	return busy || sole != nil && sole.HasMail() || e.tier != nil && e.tier.HasMail(), due
}

// Wake tells the workers that a Receiver without a file has frames.
func (e *End) Wake() {
	for _, w := range e.workers {
		w.loop.Wake()
	}
}

// each visits every worker in turn, on its own thread.
func (e *End) each(visit func(*worker)) {
	for _, w := range e.workers {
		w.loop.Do(func() { visit(w) })
	}
}

// Supervise does what is due apart from traffic: handshakes, the route and the state.
func (e *End) Supervise(now time.Duration) {
	e.control.Lock()
	defer e.control.Unlock()
	if e.bridge != nil {
		e.bridge.supervise(now)
	}
	if sole := e.members.sole(); sole != nil {
		sole.Supervise(now)
	}
	if e.hub != nil {
		e.hub.Supervise(now)
	}
}

// Apply puts the live settings, and the AllowedIPs of their file, in force from each worker's next batch.
func (e *End) Apply(s Settings) {
	e.control.Lock()
	defer e.control.Unlock()
	if e.bridge != nil {
		e.bridge.apply(&s)
	}
	if e.hub != nil {
		e.hub.Apply(&s)
	}
	if e.tier != nil {
		peer.ApplyToTier(e.tier, &s)
	}
	e.allowed = e.applyToPeers(&s)
	e.each(func(w *worker) { w.configure(&s, e.allowed, &e.members) })
	e.accelerationError = e.openAcceleration()
}

// Close stops the workers and frees the node's memory. The ports are the caller's to close.
func (e *End) Close() {
	e.control.Lock()
	defer e.control.Unlock()
	for _, w := range e.workers {
		w.loop.Stop()
	}
	if e.cache != nil {
		e.cache.close()
		e.cache = nil
	}
	for _, m := range slices.Backward(e.members.list) {
		m.Close()
	}
	e.members = members{}
	if e.tier != nil {
		e.tier.Close()
		e.tier = nil
	}
	if e.hub != nil {
		e.hub.Close()
		e.hub = nil
	}
	for _, w := range e.workers {
		if w.wire != nil {
			w.wire.memory.Close()
		}
		w.loop.Close()
	}
	e.workers = nil
	if e.labels != nil {
		e.labels.close()
		e.labels = nil
	}
	if e.acceleration != nil {
		e.acceleration.region.Free()
		e.acceleration = nil
	}
}
