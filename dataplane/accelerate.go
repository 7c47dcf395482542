package dataplane

import (
	"net/netip"
	"slices"
	"time"

	"refrain/internal/accelerate"
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/queue"
	"refrain/internal/tcp"
)

const (
	acceleratedConnections = 1 << 15
	// A peer of a hub has so many, in so much memory, for as long as it has any.
	peerConnections, peerTableSize = 256, 700 << 10
)

// acceleration is what the workers' stages share. A node has none until accelerate is first switched on.
type acceleration struct {
	region  *mem.Region
	memory  *tcp.Pool
	reasons *accelerate.Reasons
}

// An accelerateStage is a remote's part of it: the service nearest to the link.
type accelerateStage struct {
	*accelerate.Node
	due time.Duration
}

// openAcceleration gives the workers their stages, if a peer's settings need them for the first time.
func (e *End) openAcceleration() (err error) {
	wanted := slices.ContainsFunc(e.members.list, func(m *member) bool { return m.Settings().Accelerate })
	if !wanted || e.acceleration != nil {
		return nil
	}
	// It may be switched on long after the start, when the stores have yet to take some of what is theirs.
	size := e.config.Settings.AccelerateMemory
	unfilled := mem.Need{Setting: "store-size", Bytes: e.unfilledStores()}
	if err := mem.FindRoom().Check(mem.Need{Setting: "accelerate-memory", Bytes: size}, unfilled); err != nil {
		return err
	}
	region, err := mem.Map(size)
	if err != nil {
		return err
	}
	e.acceleration = &acceleration{region, tcp.NewPool(region.Bytes), accelerate.NewReasons()}
	// Both directions of each connection must now be brought to one worker.
	whileParked(e.workers, func() {
		e.emptyRelays()
		for _, w := range e.workers {
			w.services.acceleration = e.acceleration
			if w.roster.sole != nil {
				w.roster.sole.addAcceleration(e.soleConnections(&w.services))
			}
		}
		e.connect()
	})
	return nil
}

func (e *End) unfilledStores() (bytes int) {
	if sole := e.members.sole(); sole != nil {
		status := sole.Status()
		bytes = 2*status.StoreSize - status.Used[0] - status.Used[1]
	}
	if e.hub != nil {
		status := e.hub.Status()
		bytes += 2*e.config.Settings.StoreSize - status.Sent - status.Received
	}
	return bytes
}

func (e *End) soleConnections(s *services) int {
	switch {
	case e.config.Probe.Connections > 0:
		return e.config.Probe.Connections
	case s.labels != nil:
		return acceleratedConnections
	case s.labelNode != nil: // whose worker has them all
		return 1
	}
	return acceleratedConnections / len(e.workers)
}

func (x *remote) addAcceleration(connections int) {
	s := x.egress.services
	x.accelerate = &accelerateStage{due: never, Node: accelerate.New(accelerate.Config{
		Connections: connections, MaxFrame: x.egress.maxFrame, Memory: s.acceleration.memory, Reasons: s.acceleration.reasons,
		LAN: acceleratedLAN{s}, Link: acceleratedLink{s, x.link.Shaper.Queue},
		Exempt: func(from, to netip.AddrPort) bool { return x.link.Settings().BypassesAcceleration(from, to) },
	})}
	x.accelerate.Counters = x.accelerated
	x.followLink()
}

// accelerates reports whether the remote has a stage. At a hub it gets one now, if there is memory for that.
func (x *remote) accelerates() bool {
	s := x.egress.services
	if x.accelerate == nil && s.acceleration != nil && !s.stopping && x.link.Settings().Accelerate && x.link.Account().TakeSpare(peerTableSize) {
		x.addAcceleration(peerConnections)
	}
	return x.accelerate != nil
}

// Trim takes the stage away again once that has no connections.
func (x *remote) Trim() (bytes int) {
	if x.accelerate != nil && x.accelerate.Empty() {
		x.retireAcceleration()
	}
	if x.accelerate == nil {
		return 0
	}
	return peerTableSize
}

func (x *remote) retireAcceleration() {
	x.accelerated, x.accelerate = x.accelerate.Counters, nil
	x.accelerated.Connections, x.accelerated.HeldBytes = 0, 0
}

// passAcceleration returns those of the LAN's frames that go on to the link as they are.
func (x *remote) passAcceleration(frames []packet.Frame) []packet.Frame {
	if x.accelerate == nil && x.egress.services.acceleration != nil && hasSYN(frames) {
		x.accelerates()
	}
	if x.accelerate == nil || x.accelerate.Idle() {
		return frames
	}
	now := x.egress.step.now
	return packet.Filter(frames, func(f *packet.Frame) bool { return x.accelerate.FromLAN(now, f) })
}

func hasSYN(frames []packet.Frame) bool {
	for i := range frames {
		if accelerate.Handshake(&frames[i]) {
			return true
		}
	}
	return false
}

// passesAcceleration reports whether a frame from the link goes on to the other services. The remote may be nil.
func (x *remote) passesAcceleration(f *packet.Frame) bool {
	switch {
	case x == nil || x.accelerate == nil:
		return true
	case f.Accelerated:
		x.accelerate.FromPeer(x.egress.step.now, f)
		return false
	}
	return x.accelerate.Idle() || x.accelerate.FromWAN(x.egress.step.now, f)
}

func (x *remote) runAcceleration() {
	if stage, s := x.accelerate, x.egress.step; stage != nil {
		busy, blocked, due := stage.Step(s.now)
		s.note(busy, blocked)
		stage.due, x.worked = due, busy
	}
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
	services *services
	queue    *queue.Queue
}

func (p acceleratedLink) Backlog() int    { return p.queue.Accelerated() }
func (p acceleratedLink) Fits(n int) bool { return p.queue.Accelerated()+n <= p.queue.Capacity()/2 }
func (p acceleratedLink) Buffer() []byte  { return p.services.made[:] }

func (p acceleratedLink) Send(n int, accelerated bool) {
	var f packet.Frame
	f.Parse(p.services.made[:n])
	f.Accelerated = accelerated
	p.queue.Push(p.services.step.now, &f)
}

// followLink tells the stage how the link is now.
func (x *remote) followLink() {
	if x.accelerate != nil {
		x.accelerate.Conditions = x.conditions()
	}
}

func (x *remote) conditions() accelerate.Conditions {
	const frameBits, depthTime = 8 * 1500, 2 * time.Millisecond
	link, rate := x.link.Conditions(), x.link.Shaper.Rate
	c := accelerate.Conditions{
		Refusal: accelerate.Accelerated, Depth: batchSize / 2,
		Up: link.Up, HandsBack: link.Features.HandsBack, Repaired: link.Repairing, RoundTrip: link.RoundTrip,
	}
	switch {
	case !x.link.Settings().Accelerate:
		c.Refusal = accelerate.Off
	case rate == 0:
		c.Refusal = accelerate.Unpaced
	case !link.Features.Accelerates || !link.Up:
		c.Refusal = accelerate.PeerDeclined
	}
	if rate > 0 {
		c.Depth = min(max(rate/frameBits/int(time.Second/depthTime), 4), batchSize)
	}
	return c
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

func (x *remote) reportAcceleration(stats *AccelerationStats) {
	if x.egress.services.acceleration == nil {
		return
	}
	stats.State = "on"
	if refusal := x.conditions().Refusal; refusal != accelerate.Accelerated {
		stats.State = refusal.String()
	}
	c := &x.accelerated
	if x.accelerate != nil {
		c = &x.accelerate.Counters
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
			w.services.stopping = true
			for x := range w.roster.all {
				if x.accelerate != nil {
					job(x.accelerate.Node)
					x.Wake()
				}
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
