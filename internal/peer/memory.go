package peer

import (
	"time"

	"refrain/internal/settings"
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
func (p *Peer) takesMemoryLate() bool { return settings.Routed(&p.config.Settings) }

// startGrower starts the thread that takes the stores' memory ahead of the workers.
func (p *Peer) startGrower() (err error) {
	if p.takesMemoryLate() && p.config.Settings.StoreDir == "" { // files are indexed all at once
		p.store.ShrinkIndex()
	}
	if p.grower, err = workers.NewLoop(workers.Options{Origin: time.Now(), Yields: true}); err != nil {
		return err
	}
	return p.grower.Start(func(now time.Duration) (busy bool, due time.Duration) {
		sent, received := p.store.Grow(), p.mirror.Grow()
		return sent || received, now + time.Hour
	})
}

func (p *Peer) stopGrower() {
	if p.grower != nil {
		p.grower.Stop()
		p.grower.Close()
		p.grower = nil
	}
}

func (l *Link) wakeGrower() {
	if datagrams := l.Counters.Sent.Frames + l.Counters.Received; datagrams >= l.growAt && l.peer.grower != nil {
		l.growAt = datagrams + growEvery
		l.peer.grower.Wake()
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

// Populate makes all the memory of the stores and the queues resident.
func (p *Peer) Populate() {
	p.store.Populate()
	p.mirror.Populate()
	for _, l := range p.links {
		l.Shaper.Populate()
	}
}
