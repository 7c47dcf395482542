package dataplane

import (
	"net/netip"
	"time"

	"refrain"
	"refrain/cache"
	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/shim"
)

const (
	datagramsPerBatch = 320
	maxWANFrame       = packet.EthernetSize + packet.IPv6Size + packet.UDPSize + protocol.MaxDatagram
)

// A peer is the transport of a tunnel: the stores, the handshake, the route, and each worker's lanes.
type peer struct {
	config   *Config
	network  network
	store    *cache.Store
	mirror   *cache.Mirror
	carriers []*tunnelCarrier
	finder   rateFinder
	keeper   *storeKeeper // nil unless either end has had store-dir
	sampling shim.Options
	supervisor
}

func newPeer(config *Config, network network) (_ *peer, err error) {
	p := &peer{config: config, network: network}
	if p.store, err = cache.NewStore(config.Settings.StoreSize, config.workers()); err != nil {
		return nil, err
	}
	if p.mirror, err = cache.NewMirror(config.Settings.StoreSize); err != nil {
		p.store.Close()
		return nil, err
	}
	if config.Probe.Stores != nil {
		config.Probe.Stores(p.store, p.mirror)
	}
	if files := diskOf(config); files != nil {
		if err := p.startKeeper(files); err != nil {
			p.close()
			return nil, err
		}
	}
	p.startSupervisor()
	return p, nil
}

// withPeer runs job if the end is a tunnel's.
func (e *End) withPeer(job func(*peer)) {
	e.control.Lock()
	defer e.control.Unlock()
	if p, ok := e.link.transport.(*peer); ok {
		job(p)
	}
}

// Populate makes the memory of the stores and the queues resident, so that traffic meets no page faults.
func (e *End) Populate() {
	e.withPeer(func(p *peer) {
		p.store.Populate()
		p.mirror.Populate()
		for _, queue := range e.link.memory {
			queue.Populate()
		}
	})
}

// SetPeer changes whom the end calls while the tunnel is down.
func (e *End) SetPeer(address netip.AddrPort) {
	e.withPeer(func(p *peer) { p.configured = address })
}

// Handshake takes a datagram that came to this end's port but not to its WAN queues.
func (e *End) Handshake(now time.Duration, from netip.AddrPort, message []byte) {
	e.withPeer(func(p *peer) { p.receiveHandshake(now, from, netip.Addr{}, message) })
}

// Flush asks both ends to empty their stores. Stats.Flushing says when they have.
func (e *End) Flush() {
	e.withPeer(func(p *peer) {
		p.handshake.RequestFlush()
		if p.keeper != nil { // the files go even if the peer is away
			p.flushStores()
			p.each(func(c *tunnelCarrier) { c.paused = false })
		}
	})
}

func (p *peer) join(w *worker) carrier {
	c := newTunnelCarrier(p, w)
	p.carriers = append(p.carriers, c)
	return c
}

func (p *peer) shape() wanShape {
	return wanShape{maxFrame: maxWANFrame, batch: datagramsPerBatch, byLane: true}
}

// each visits every carrier in turn, on its worker's thread.
func (p *peer) each(visit func(*tunnelCarrier)) {
	for _, c := range p.carriers {
		c.loop.Do(func() { visit(c) })
	}
}

func (p *peer) up() bool { return p.state == Up }

func (p *peer) apply(s *Settings) {
	p.finder.serve(s)
	p.sampling = encoderOptions(s)
	if p.keeper != nil {
		p.keeper.Follow(p.sampling)
	}
	p.store.SetPolicy(map[string]cache.Policy{"fifo": cache.FIFO}[s.Policy])
}

func (p *peer) report(s *Stats) {
	s.WANIn.merge(p.handshakeIn)
	s.WANOut.merge(p.handshakeOut)
	s.merge(&Counters{Rejects: p.rejects})
	s.State = p.state
	if p.state == Up {
		s.UpFor = p.now - p.upSince
	}
	s.Peer, s.Local = p.address, p.route.Local
	s.RouteError = p.routeError
	s.PathChanges, s.OnStandby = p.pathChanges, p.route.onStandby
	s.Lanes = p.session.Lanes
	s.Handshakes, s.Epochs = p.handshakes, p.epochs
	s.Silences = p.silences
	if p.handshakes > 0 {
		s.SinceHandshake = p.now - p.agreedAt
	}
	s.Stores, s.Flushing = p.storeStats()
	s.Flushing = s.Flushing || p.handshake.Flushing()
	s.StoreUsed, s.StoreSize = p.store.Fill()
	s.Kernel = refrain.NewSampler(refrain.Kernel(p.config.Settings.CPUKernel), 0).Kernel()
}

func (p *peer) close() {
	p.stopKeeper()
	for _, c := range p.carriers {
		for _, l := range c.spareLanes {
			if l.repairMemory != nil {
				l.repairMemory.Free()
			}
		}
	}
	p.carriers = nil
	p.store.Close()
	p.mirror.Close()
}

var selectors = map[string]refrain.Selector{
	"winn": refrain.Winn, "modp": refrain.Modp, "maxp": refrain.Maxp, "samplebyte": refrain.SampleByte, "fixed": refrain.Fixed,
}

var compressions = map[string]shim.Compression{"fast": shim.Fast, "best": shim.Best}

func encoderOptions(s *Settings) shim.Options {
	options := shim.Options{
		Selector:       selectors[s.Selector],
		Period:         s.Period,
		PeriodOpaque:   s.PeriodOpaque,
		BypassBelow:    s.BypassBelow,
		Compression:    compressions[s.Compress],
		BypassNetworks: s.BypassNetworks,
	}
	for _, r := range s.BypassPorts {
		options.BypassPorts = append(options.BypassPorts, [2]uint16{uint16(r.First), uint16(r.Last)})
	}
	return options
}
