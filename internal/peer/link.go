package peer

import (
	"time"

	"refrain"
	"refrain/cache"
	"refrain/internal/mem"
	"refrain/internal/protocol"
	"refrain/internal/queue"
	"refrain/internal/rate"
	"refrain/internal/settings"
	"refrain/internal/tier"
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
	// Wake asks for a step between Begin and Tick.
	Wake()
	// Trim gives up the memory that is not in use, and returns what is left.
	Trim() (bytes int)
}

// A Link is one worker's share of a Peer, and is used on that worker's thread.
type Link struct {
	Shaper   *queue.Shaper
	Encoder  *shim.Encoder
	Counters Counters

	peer      *Peer
	id        int
	loop      *workers.Loop
	lan       LAN
	shard     *cache.Shard
	tier      *tier.Link    // nil without store-disk
	account   *mem.Account  // nil unless it is a hub's
	queued    *queue.Memory // nil if it is
	now       time.Duration
	settings  *settings.Values
	features  tunnel.Features // of this epoch
	pooled    bool            // the peer is a hub
	unsounded bool
	port      uint16 // this end's
	paused    bool   // while the store is changed under it

	// lanes[i] is lane id + i × workers. The first carries this worker's records;
	// the others exist because the peer has more workers.
	lanes, spareLanes []*lane

	grower *workers.Loop // or nil
	growAt uint64        // datagrams

	sending sending
	pace    pace
	stores  storeTalk
	room    linkRoom
	uplink  uplink
	told    verdict
}

// Join gives the next of its workers a link, which needs a Configure.
func (p *Peer) Join(loop *workers.Loop, lan LAN) (_ *Link, err error) {
	config := &p.config
	l := &Link{peer: p, id: len(p.links), loop: loop, lan: lan, settings: config.Settings, shard: p.store.Shard(len(p.links))}
	if config.Hub != nil {
		l.joinHub()
	} else if err := l.standAlone(); err != nil {
		return nil, err
	}
	if p.account != nil {
		l.tier = p.account.Join(config.Worker+l.id, l.shard, lan.Wake)
	}
	l.Shaper.Blocks = l
	l.Shaper.DropWhileDown = config.Probe.DropWhileDown
	l.Shaper.Queue.Patient = config.Probe.DropWhileDown != nil
	l.Encoder.Observe = config.Probe.Match
	l.sending.emit, l.sending.observe = l.put, config.Probe.Record
	l.openRoom(false)
	p.links = append(p.links, l)
	return l, nil
}

func (l *Link) standAlone() (err error) {
	p, config := l.peer, &l.peer.config
	if l.queued, err = queue.NewMemory(queue.LinkMemory, config.MaxFrame); err != nil {
		return err
	}
	l.Shaper = queue.NewShaper(l, &p.estimator.Pacer, l.queued, nil)
	options := shim.Options{Frugal: p.takesMemoryLate() && config.Settings.StoreSize <= smallStore}
	l.Encoder = shim.NewEncoder(l.shard, refrain.Kernel(config.Settings.CPUKernel), options)
	l.populateCoder()
	l.grower = p.grower
	l.sending.outbox = newOutbox(config.MaxFrame)
	return nil
}

func (l *Link) joinHub() {
	h, s := l.peer.config.Hub, l.station()
	l.account = &mem.Account{Budget: &h.budget, Spares: &s.spares}
	l.Shaper = queue.NewShaper(l, &l.peer.estimator.Pacer, s.memory, l.account)
	l.Shaper.Uplink, l.pace.uplink = s.uplink, &h.uplink
	l.Encoder, l.grower = s.workspace.NewEncoder(l.shard), h.grower
}

func (l *Link) station() *station { return l.peer.config.Hub.stations[l.peer.config.Worker] }

// LAN returns what Join was given.
func (l *Link) LAN() LAN { return l.lan }

// Account returns that of its tables, or nil unless it is a hub's.
func (l *Link) Account() *mem.Account { return l.account }

// Settings returns those in force.
func (l *Link) Settings() *settings.Values { return l.settings }

// Configure takes the peer's settings, which nobody may change afterwards.
func (l *Link) Configure(s *settings.Values) {
	l.settings = s
	l.Shaper.Configure(QueueOptions(s))
	l.sending.speculates = s.References == "auto"
	l.Encoder.SetOptions(encoderOptions(s))
	l.Shed(0)
	l.Spare(l.sending.leeway.Spare)
	l.pace.askAt, l.pace.estimate = 0, rate.Estimate{Counters: l.pace.estimate.Counters}
	l.configureLanes()
}

var schemes = map[string]queue.Scheme{"gop": queue.ByGOP, "priority": queue.ByPriority, "packet": queue.ByPacket}

// QueueOptions returns those that the settings ask for.
func QueueOptions(s *settings.Values) queue.Options {
	return queue.Options{Rate: s.WANRate, Scheme: schemes[s.Discard], Exempt: s.Bypasses}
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
	if l.Shaper.Uplink != nil {
		l.followRepair()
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
	paces := l.Shaper.Paces(l.now)
	hold := paces || l.Shaper.Len() > 0 && l.Shaper.Busy(l.now)
	due = l.testPort()
	l.followPath(paces)
	l.pace.noteWaiting(l.now, hold && l.Shaper.Len() > 0)
	l.keepLimit()
	l.wakeGrower()
	due = min(due, l.keepLease(), l.keepRoom(), l.tellForDisk(), l.keepTier(hold))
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

// Close is for a link that its worker will use no more. What waits is counted as dropped.
func (l *Link) Close() {
	l.Shaper.DownDrops += uint64(l.Shaper.Close() + l.Unsent())
	l.sending.outbox, l.lanes = outbox{}, nil
	l.endRound()
}

func (l *Link) free() {
	if l.account != nil {
		l.account.Settle(0)
	} else {
		l.queued.Close()
	}
}
