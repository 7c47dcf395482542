package peer

import (
	"time"

	"refrain/internal/tunnel"
	"refrain/shim"
	"refrain/workers"
)

const (
	// growEvery is after how many datagrams a link has the stores' memory looked at.
	growEvery = 512
	// smallStore is the largest whose owner is taken to be short of memory.
	smallStore = 16 << 20
)

// takesMemoryLate is true of a routed tunnel. A TUN device's queue outlasts the page faults of a first burst, and a ring of AF_XDP does not.
func (p *Peer) takesMemoryLate() bool { return p.routed }

func (p *Peer) growStores() (err error) {
	if p.takesMemoryLate() && p.config.Settings.StoreDir == "" { // files are indexed all at once
		p.store.ShrinkIndex()
	}
	p.grower, err = startGrower(func() bool {
		sent, received := p.store.Grow(), p.mirror.Grow()
		return sent || received
	})
	return err
}

// startGrower starts the thread that takes the stores' memory ahead of the workers.
func startGrower(grow func() bool) (*workers.Loop, error) {
	loop, err := workers.NewLoop(workers.Options{Origin: time.Now(), Yields: true})
	if err != nil {
		return nil, err
	}
	return loop, loop.Start(func(now time.Duration) (busy bool, due time.Duration) { return grow(), now + time.Hour })
}

func stopGrower(loop *workers.Loop) {
	if loop != nil {
		loop.Stop()
		loop.Close()
	}
}

func (l *Link) wakeGrower() {
	datagrams := l.Counters.Sent.Frames + l.Counters.Opened[tunnel.Newest]
	if datagrams < l.growAt {
		return
	}
	l.growAt = datagrams + growEvery
	if l.grower != nil {
		l.grower.Wake()
	}
}

func (l *Link) populateCoder() {
	config := &l.peer.config
	if !config.Stepped && !l.peer.takesMemoryLate() && compressions[config.Settings.Compress] == shim.Best {
		l.Encoder.Populate()
	}
}

// PopulateIndex makes resident what a first burst would touch all at once, unless that may be late.
func (p *Peer) PopulateIndex() {
	if !p.takesMemoryLate() {
		p.store.PopulateIndex()
	}
}

// Populate makes all the memory of the stores and the queues resident, unless that is a hub's.
func (p *Peer) Populate() {
	if p.config.Hub != nil {
		return
	}
	p.store.Populate()
	p.mirror.Populate()
	for _, l := range p.links {
		l.queued.Populate()
	}
}
