// Package peer has all that belongs to one peer of a node.
//
// A Peer has the stores, the handshake and the route. Its methods must be called one at a time, and never by a worker.
// Each worker has a Link to it, which takes frames through these stages, and datagrams back:
//
//	queue     a queue.Shaper, at the rate that pace.go follows
//	encode    send.go, with a shim.Encoder and an outbox; and back in receive.go
//	repair    package tunnel calls package repair
//	seal      lane.go, straight into the WAN port's memory
//
// The supervisor runs handshakes and reads the route, apart from the workers. A successful attach is not
// trusted: only answers show that a port works, and until they do, the standby carries the tunnel.
//
// A node with many peers has a Hub, for what they share.
package peer

import (
	"io"
	"net/netip"
	"slices"
	"time"

	"refrain"
	"refrain/cache"
	"refrain/internal/packet"
	"refrain/internal/probe"
	"refrain/internal/protocol"
	"refrain/internal/rate"
	"refrain/internal/settings"
	"refrain/internal/tier"
	"refrain/internal/tunnel"
	"refrain/shim"
	"refrain/workers"
)

const (
	// BatchDatagrams bounds the datagrams that one batch of frames can become.
	BatchDatagrams = 320
	// MaxFrame is the longest frame that holds a datagram.
	MaxFrame = packet.EthernetSize + packet.IPv6Size + packet.UDPSize + protocol.MaxDatagram

	never = time.Duration(1 << 62)
)

// A Config is what a Peer is made from.
type Config struct {
	Settings    *settings.Values
	Credentials tunnel.Credentials
	Address     netip.AddrPort // whom to call, if anyone
	Network     Network
	Workers     int
	MaxFrame    int // from the LAN
	HasStandby  bool
	Port        uint16 // this end's

	// A peer of a hub has a slot there, and one worker.
	Hub          *Hub
	Slot, Worker int
	Tier         *tier.Tier // nil without store-disk

	Stepped bool // no thread is started, and Step does its work
	Origin  time.Time
	Random  io.Reader
	Probe   *probe.Hooks
}

// A Peer is the other end of a tunnel.
type Peer struct {
	config   Config
	routed   bool
	settings *settings.Values // the live ones
	now      time.Duration
	links    []*Link // one for each of its workers

	store    *cache.Store
	mirror   *cache.Mirror
	disk     *storeDisk    // nil unless either end has had store-dir
	account  *tier.Account // nil unless this one has store-disk
	grower   *workers.Loop // nil if it is Stepped
	sampling shim.Options
	tenant   tenant

	estimator rate.Shared
	estimates rateSettings

	session session
	health  health
	routing routing
	seen    survey
	limits  limits
	told    verdict
}

// New returns a peer that each worker must Join.
func New(config Config) (_ *Peer, err error) {
	p := &Peer{config: config, routed: settings.Routed(config.Settings), settings: config.Settings}
	if config.Hub != nil {
		return p, p.joinHub()
	}
	if p.store, err = cache.NewStore(config.Settings.StoreSize, config.Workers); err != nil {
		return nil, err
	}
	if p.mirror, err = cache.NewMirror(config.Settings.StoreSize); err != nil {
		p.store.Close()
		return nil, err
	}
	if config.Probe.Stores != nil {
		config.Probe.Stores(p.store, p.mirror)
	}
	if device := deviceOf(&config); device != nil {
		if err := p.startDisk(device); err != nil {
			p.Close()
			return nil, err
		}
	}
	if !config.Stepped {
		if err := p.growStores(); err != nil {
			p.Close()
			return nil, err
		}
	}
	p.startSupervisor()
	return p, nil
}

func (p *Peer) joinHub() (err error) {
	h := p.config.Hub
	p.config.Workers, p.now = 1, h.now
	if p.store, err = h.pool.NewStore(); err != nil {
		return err
	}
	if p.mirror, err = h.pool.NewMirror(); err != nil {
		p.store.Close()
		return err
	}
	s := h.stations[p.config.Worker]
	s.peers = append(s.peers, p)
	h.count++
	p.startSupervisor()
	return nil
}

// each visits every link in turn, on its worker's thread, and has the worker's next step see to it.
func (p *Peer) each(visit func(*Link)) {
	for _, l := range p.links {
		l.loop.Do(func() {
			visit(l)
			l.lan.Wake()
		})
	}
}

// Apply takes the live settings that all links share. Link.Configure takes the others.
func (p *Peer) Apply(s *settings.Values) {
	if s.Peer != p.settings.Peer {
		p.session.configured = settings.LiteralPeer(s)
	}
	p.settings = s
	p.estimateFor(s)
	p.sampling = encoderOptions(s)
	if p.disk != nil {
		p.disk.Follow(p.sampling)
	}
	p.store.SetPolicy(policyOf(s))
}

// ApplyToTier gives a Tier the node's live settings.
func ApplyToTier(t *tier.Tier, s *settings.Values) {
	t.Follow(encoderOptions(s), policyOf(s) == cache.LSA)
}

// Settings returns those that it has last been given.
func (p *Peer) Settings() *settings.Values { return p.settings }

func policyOf(s *settings.Values) cache.Policy {
	if s.Policy == "fifo" {
		return cache.FIFO
	}
	return cache.LSA
}

// Leave tells the peer that this end is about to stop.
func (p *Peer) Leave() {
	p.each(func(l *Link) {
		if l.id == 0 && l.Up() {
			l.lanes[0].Leave()
			l.uplink.out.Flush()
		}
	})
}

// Close comes after the workers have stopped or have closed its links, and before their loops are closed.
func (p *Peer) Close() {
	stopGrower(p.grower)
	p.grower = nil
	if p.account != nil {
		p.account.Close()
	}
	p.stopDisk()
	if h := p.config.Hub; h != nil {
		s := h.stations[p.config.Worker]
		s.peers = slices.DeleteFunc(s.peers, func(other *Peer) bool { return other == p })
		h.count--
	}
	for _, l := range p.links {
		l.free()
	}
	p.links = nil
	p.store.Close()
	p.mirror.Close()
}

var selectors = map[string]refrain.Selector{
	"winn": refrain.Winn, "modp": refrain.Modp, "maxp": refrain.Maxp, "samplebyte": refrain.SampleByte, "fixed": refrain.Fixed,
}

var compressions = map[string]shim.Compression{"fast": shim.Fast, "best": shim.Best, "auto": shim.Best}

func encoderOptions(s *settings.Values) shim.Options {
	options := shim.Options{
		Selector:       selectors[s.Selector],
		Period:         s.Period,
		PeriodOpaque:   s.PeriodOpaque,
		BypassBelow:    s.BypassBelow,
		Compression:    compressions[s.Compress],
		BypassNetworks: s.BypassNetworks,
	}
	if !s.Chosen("period") {
		options.LonePeriod = s.Period / 8
	}
	if !s.Chosen("period-opaque") {
		options.LonePeriodOpaque = max(s.PeriodOpaque/4, min(s.PeriodOpaque, 128))
	}
	for _, r := range s.BypassPorts {
		options.BypassPorts = append(options.BypassPorts, [2]uint16{uint16(r.First), uint16(r.Last)})
	}
	return options
}
