// Package dataplane joins ports, workers and a link into a node: one end of a tunnel, or a bridge.
//
// Open and OpenBridge run a node on network interfaces. New and NewBridge make one on any
// queues, to be run on threads by Start or, a step at a time and on any clock, by Step.
//
// A frame from the LAN passes these stages, which worker.go runs in order:
//
//	port    port.go, wiring.go
//	admit   admit.go
//	answer  answer.go: edge.go, with cache.go off the packet path, labels.go and custody.go
//	queue   pace.go
//	link    encode.go and lane.go for a tunnel, wire.go for a bridge
//
// Each worker owns its share of every stage. The methods of an End are safe for
// concurrent use: they reach a worker between two batches.
package dataplane

import (
	"crypto/rand"
	"errors"
	"io"
	"net/netip"
	"sync"
	"time"

	"refrain/internal/probe"
	"refrain/internal/settings"
	"refrain/shim"
)

// Settings has a field for each setting in the manual, and sets them by name.
type Settings = settings.Values

// DefaultSettings returns the settings of an end for which nothing has been set.
func DefaultSettings() Settings { return settings.Defaults() }

// A Config is what an End is made from.
type Config struct {
	Settings Settings
	Key      [32]byte
	LAN, WAN Port
	Peer     netip.AddrPort // whom to call, if anyone
	// Standby may have queues that reach the peer another way, as a UDP socket does.
	// The end always listens to them, and sends by them while what it sends by WAN gets no answer.
	Standby Port

	// SendHandshake transmits a handshake message; the answers go to End.Handshake.
	SendHandshake func(to netip.AddrPort, message []byte)
	// Route finds the path to the peer, whose datagrams will arrive on so many ports from ours.
	Route func(peer netip.Addr, ports int) (Path, error)

	// Stepped says that the end will be run by Step. The object cache and store-dir then keep that time, and use their disks only within a step.
	Stepped bool

	Origin time.Time    // the wall clock's reading at time zero
	Random io.Reader    // crypto/rand by default
	Probe  *probe.Hooks // for this module's own tools
}

func (c *Config) workers() int { return max(c.Settings.Workers, 1) }

// An End is a node: one end of a tunnel, or a bridge.
type End struct {
	config            Config
	link              link
	cache             *objectCache  // nil if there is none
	labels            *labelStage   // nil if there is none
	acceleration      *acceleration // nil until accelerate is first on
	accelerationError error
	stepped           time.Duration // the time of the last Step
	stations          stations
	workers           []*worker

	control              sync.Mutex  // never taken by a worker
	closedLAN, closedWAN kernelDrops // of queues that are gone
}

// New returns one end of a tunnel, with Settings.Workers workers and at least one.
func New(config Config) (*End, error) {
	return newEnd(config, func(c *Config) (transport, error) { return newPeer(c, configNetwork{c}) })
}

// NewBridge returns a node whose link is the WAN port itself. It has no use for the key,
// the peer, the standby or the functions in config, or for the methods that concern those.
func NewBridge(config Config) (*End, error) {
	config.Standby = Port{}
	return newEnd(config, func(c *Config) (transport, error) { return &wire{wan: &c.WAN}, nil })
}

func newEnd(config Config, open func(*Config) (transport, error)) (_ *End, err error) {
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
	e := &End{config: config}
	if e.link.transport, err = open(&e.config); err != nil {
		return nil, err
	}
	if e.cache, err = openCache(&e.config, e.clock); err != nil {
		e.Close()
		return nil, err
	}
	if e.labels, err = openLabels(&e.config); err != nil {
		e.Close()
		return nil, err
	}
	for id := range config.workers() {
		w, err := newWorker(e, id, config.workers())
		if err != nil {
			e.Close()
			return nil, err
		}
		e.workers = append(e.workers, w)
		if config.Probe.Step != nil {
			config.Probe.Step(w.step)
		}
	}
	e.connect()
	e.Apply(config.Settings)
	if err := e.accelerationError; err != nil {
		e.Close()
		return nil, err
	}
	return e, nil
}

// Start runs each worker on a thread of its own, with Config.Origin as time zero.
func (e *End) Start() error {
	for _, w := range e.workers {
		if err := w.loop.Start(w.step); err != nil {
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
	if p, ok := e.link.transport.(*peer); ok && p.keeper != nil && e.config.Stepped {
		worked, next := p.keeper.step(now)
		busy = busy || worked
		due = min(due, next)
	}
	for _, w := range e.workers {
		sent := w.counters.LANOut.Frames
		worked, next := w.step(now)
		// A frame that a timer has let go may be in a relay, which would wake a worker that had a thread.
		busy = busy || worked || w.counters.LANOut.Frames != sent
		due = min(due, next)
	}
	return busy || e.keeperHasMail(), due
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
	e.link.supervise(now)
}

// Apply puts the live settings in force from each worker's next batch.
func (e *End) Apply(s Settings) {
	e.control.Lock()
	defer e.control.Unlock()
	e.link.apply(&s)
	e.each(func(w *worker) {
		w.settings = s
		w.configureQueue()
		if w.edge != nil {
			w.edge.Exempt(w.settings.Bypasses)
		}
		if w.labels != nil {
			w.labels.Exempt(w.settings.Bypasses)
		}
		w.carrier.configure()
	})
	e.accelerationError = e.openAcceleration(&s)
}

// Close stops the workers and frees the link's memory. The ports are the caller's to close.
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
	if p, ok := e.link.transport.(*peer); ok {
		p.stopKeeper()
	}
	for _, w := range e.workers {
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
	e.link.close()
}
