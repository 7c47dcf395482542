package peer

import (
	"time"

	"refrain"
	"refrain/internal/protocol"
	"refrain/internal/queue"
	"refrain/internal/rate"
	"refrain/internal/repair"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
	"refrain/shim"
	"refrain/workers"
)

// A LAN takes the frames that come from the peer.
type LAN interface {
	protocol.LAN
	// Waits reports whether so many frames must wait for room.
	Waits(frames int) bool
	// NewEpoch says that the peer may have forgotten everything.
	NewEpoch()
}

// A Link is one worker's share of a Peer, and is used on that worker's thread.
type Link struct {
	Shaper   *queue.Shaper
	Encoder  *shim.Encoder
	Counters Counters

	peer     *Peer
	id       int
	loop     *workers.Loop
	lan      LAN
	now      time.Duration
	settings *settings.Values
	features tunnel.Features // of this epoch
	port     uint16          // this end's
	paused   bool            // while the store is changed under it

	// lanes[i] is lane id + i × workers. The first carries this worker's records;
	// the others exist because the peer has more workers.
	lanes, spareLanes []*lane

	growAt uint64 // datagrams

	sending sending
	pace    pace
	stores  storeTalk
	uplink  uplink
}

// Join gives the next worker its link. The link reads the live settings, which only that worker may change.
func (p *Peer) Join(loop *workers.Loop, lan LAN, live *settings.Values) (_ *Link, err error) {
	config := &p.config
	l := &Link{peer: p, id: len(p.links), loop: loop, lan: lan, settings: live}
	if l.Shaper, err = queue.NewShaper(l, &p.estimator.Pacer, config.MaxFrame); err != nil {
		return nil, err
	}
	l.Shaper.Blocks = l
	l.Shaper.DropWhileDown = config.Probe.DropWhileDown
	l.Shaper.Queue.Patient = config.Probe.DropWhileDown != nil
	options := shim.Options{Frugal: p.takesMemoryLate() && config.Settings.StoreSize <= smallStore}
	l.Encoder = shim.NewEncoder(p.store.Shard(l.id), refrain.Kernel(config.Settings.CPUKernel), options)
	l.populateCoder()
	l.Encoder.Observe = config.Probe.Match
	l.sending = sending{emit: l.put, observe: config.Probe.Record, outbox: newOutbox(config.MaxFrame)}
	l.sending.record.Flows = make([]repair.Flow, 0, protocol.MaxFrames)
	p.links = append(p.links, l)
	return l, nil
}

// Configure follows a change of the settings.
func (l *Link) Configure() {
	l.sending.speculates = l.settings.References == "auto"
	l.Encoder.SetOptions(encoderOptions(l.settings))
	l.Encoder.Shed(0)
	l.Spare(l.sending.leeway.Spare)
	l.pace.askAt, l.pace.estimate = 0, rate.Estimate{Counters: l.pace.estimate.Counters}
	l.configureLanes()
}

// Up reports whether datagrams have lately crossed both ways.
func (l *Link) Up() bool { return len(l.lanes) > 0 && l.lanes[0].Up() }

// Begin starts a step.
func (l *Link) Begin(now time.Duration) {
	l.now = now
	l.Shaper.Begin(now)
	for _, lane := range l.lanes {
		lane.SetTime(now)
	}
	if l.uplink.moved {
		l.announceMove()
	}
}

// Tick ends a step, and returns when the next is due.
func (l *Link) Tick() (due time.Duration) {
	if len(l.lanes) == 0 {
		return never
	}
	// While the link is busy, nothing is gained by sending a datagram that is not full.
	hold := l.Shaper.Busy(l.now)
	due = l.testPort()
	l.followPath(hold)
	l.wakeGrower()
	due = min(due, l.keepLease(), l.tellForDisk())
	for _, lane := range l.lanes {
		due = min(due, lane.Tick(hold))
		lane.decoder.EndBatch()
		if lane.Repairing() {
			due = min(due, l.mendDue())
		}
	}
	return due
}

// Flush sends at once what Tick is holding back.
func (l *Link) Flush() {
	l.drain()
	for _, lane := range l.lanes {
		lane.Flush()
	}
}

func (l *Link) close() {
	l.Shaper.Close()
	for _, lane := range l.spareLanes {
		if lane.repairMemory != nil {
			lane.repairMemory.Free()
		}
	}
}
