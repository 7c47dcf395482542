package dataplane

import (
	"net/netip"
	"time"

	"refrain/internal/accelerate"
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/peer"
	"refrain/internal/queue"
	"refrain/internal/tcp"
)

const acceleratedConnections = 1 << 15

// acceleration is what the workers' stages share. A node has none until accelerate is first switched on.
type acceleration struct {
	region  *mem.Region
	memory  *tcp.Pool
	reasons *accelerate.Reasons
}

// An accelerateStage is a worker's part of it: the service nearest to the link.
type accelerateStage struct {
	*accelerate.Node
	step    *step
	link    *peer.Link
	decoded [packet.MaxFrame]byte // an accelerated frame from the peer
}

// openAcceleration gives the workers their stages, if the settings need them for the first time.
func (e *End) openAcceleration(s *Settings) (err error) {
	if !s.Accelerate || len(e.peers) == 0 || e.acceleration != nil {
		return nil
	}
	// It may be switched on long after the start, when the stores have yet to take some of what is theirs.
	size := e.config.Settings.AccelerateMemory
	status := e.peers[0].Status()
	unfilled := mem.Need{Setting: "store-size", Bytes: 2*status.StoreSize - status.Used[0] - status.Used[1]}
	if err := mem.FindRoom().Check(mem.Need{Setting: "accelerate-memory", Bytes: size}, unfilled); err != nil {
		return err
	}
	region, err := mem.Map(size)
	if err != nil {
		return err
	}
	e.acceleration = &acceleration{region, tcp.NewPool(region.Bytes), accelerate.NewReasons()}
	stages := make([]*accelerateStage, len(e.workers))
	for i, w := range e.workers {
		stages[i] = e.newAccelerateStage(&w.services, w.links[0])
	}
	// Both directions of each connection must now be brought to one worker.
	whileParked(e.workers, func() {
		e.emptyRelays()
		for i, w := range e.workers {
			w.services.accelerate = stages[i]
			w.services.followLink()
		}
		e.connect()
	})
	return nil
}

func (e *End) newAccelerateStage(s *services, link *peer.Link) *accelerateStage {
	connections := acceleratedConnections / len(e.workers)
	switch {
	case e.config.Probe.Connections > 0:
		connections = e.config.Probe.Connections
	case s.labels != nil:
		connections = acceleratedConnections
	case s.labelNode != nil: // whose worker has them all
		connections = 1
	}
	node := accelerate.New(accelerate.Config{
		Connections: connections, MaxFrame: e.config.LAN.MaxFrame, Memory: e.acceleration.memory, Reasons: e.acceleration.reasons,
		LAN: acceleratedLAN{s}, Link: &acceleratedLink{step: s.step, queue: link.Shaper.Queue},
		Exempt: s.step.settings.BypassesAcceleration,
	})
	return &accelerateStage{Node: node, step: s.step, link: link}
}

// acceleratedLAN takes frames through the other services, as if they had come from the WAN.
type acceleratedLAN struct{ services *services }

func (p acceleratedLAN) Fits(n int) bool { return p.services.lanFits(n) }
func (p acceleratedLAN) Buffer() []byte  { return p.services.lan.Buffer() }

func (p acceleratedLAN) Send(n int) {
	s := p.services
	if f := s.lan.describe(n); s.passesLabels(f) && s.passesCache(f) {
		s.lan.sendInPlace(f)
	}
}

// acceleratedLink leaves half of the queue to other frames.
type acceleratedLink struct {
	step  *step
	queue *queue.Queue
	made  [packet.MaxFrame]byte
}

func (p *acceleratedLink) Backlog() int    { return p.queue.Accelerated() }
func (p *acceleratedLink) Fits(n int) bool { return p.queue.Accelerated()+n <= p.queue.Capacity()/2 }
func (p *acceleratedLink) Buffer() []byte  { return p.made[:] }

func (p *acceleratedLink) Send(n int, accelerated bool) {
	var f packet.Frame
	f.Parse(p.made[:n])
	f.Accelerated = accelerated
	p.queue.Push(p.step.now, &f)
}

// followLink tells the node how the link is now.
func (s *accelerateStage) followLink() {
	const frameBits, depthTime = 8 * 1500, 2 * time.Millisecond
	link, rate := s.link.Conditions(), s.link.Shaper.Rate
	s.Conditions = accelerate.Conditions{
		Refusal: accelerate.Accelerated, Depth: batchSize / 2,
		Up: link.Up, HandsBack: link.Features.HandsBack, Repaired: link.Repairing, RoundTrip: link.RoundTrip,
	}
	switch {
	case !s.step.settings.Accelerate:
		s.Conditions.Refusal = accelerate.Off
	case rate == 0:
		s.Conditions.Refusal = accelerate.Unpaced
	case !link.Features.Accelerates || !link.Up:
		s.Conditions.Refusal = accelerate.PeerDeclined
	}
	if rate > 0 {
		s.Conditions.Depth = min(max(rate/frameBits/int(time.Second/depthTime), 4), batchSize)
	}
}

// AccelerationStats describe the connections that a node answers for.
type AccelerationStats struct {
	// State is on, or why new connections pass untouched: off, unpaced, peer or no-memory.
	State            string
	Connections      int
	HeldBytes, Size  int
	Accelerated      uint64 // connections
	NoRoom, Broken   uint64 // connections that passed untouched for want of it, and that the node has had to reset
	HandedBack       uint64 // connections that it has left to their hosts
	Taken, Fed       uint64 // bytes from this LAN's hosts, and to them
	Handed, Repeated uint64 // bytes that the peer has taken over, and that were sent to it again
}

func (s *accelerateStage) report(stats *AccelerationStats) {
	c := &s.Counters
	stats.State = s.Conditions.Refusal.String()
	if s.Conditions.Refusal == accelerate.Accelerated {
		stats.State = "on"
	}
	stats.Connections += c.Connections
	stats.HeldBytes += c.HeldBytes
	stats.Accelerated += c.Accelerated
	stats.NoRoom += c.NoRoom
	stats.Broken += c.Broken
	stats.HandedBack += c.HandedBack
	stats.Taken += c.TakenBytes
	stats.Fed += c.FedBytes
	stats.Handed += c.HandedBytes
	stats.Repeated += c.SentAgain
}

// Accelerated says of a TCP connection from this LAN "yes", or why not. It is empty if accelerate has never been on.
func (e *End) Accelerated(from, to netip.AddrPort) string {
	e.control.Lock()
	defer e.control.Unlock()
	if e.acceleration == nil {
		return ""
	}
	return e.acceleration.reasons.Of(from, to).String()
}

// HandOver acknowledges no more bytes for hosts, and waits until both ends have delivered those that they hold, calling
// pause in between. It gives up after 30 s, or 5 s without progress. The connections are handed back to their hosts,
// but for those whose bytes this end still holds, which are reset.
func (e *End) HandOver(pause func(time.Duration)) {
	const every, stallTimeout, limit = 10 * time.Millisecond, 5 * time.Second, 30 * time.Second
	withStages := func(job func(*accelerate.Node)) {
		e.control.Lock()
		defer e.control.Unlock()
		e.each(func(w *worker) {
			if w.services.accelerate != nil {
				job(w.services.accelerate.Node)
			}
		})
	}
	var least time.Duration
	withStages(func(n *accelerate.Node) { least = max(least, n.Stop()) })
	var moved uint64
	for waited, movedAt := time.Duration(0), time.Duration(0); waited < min(limit, movedAt+stallTimeout); waited += every {
		stats := e.Stats().Acceleration
		if stats == nil || stats.Connections == 0 && waited >= least {
			break
		}
		if stats.Fed+stats.Handed != moved {
			moved, movedAt = stats.Fed+stats.Handed, waited
		}
		pause(every)
	}
	withStages((*accelerate.Node).LeaveAll)
	if e.Stats().Acceleration != nil {
		pause(5 * every) // for the resets to leave
	}
}
