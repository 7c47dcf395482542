package dataplane

import (
	"fmt"
	"net/netip"
	"time"

	"refrain/internal/accelerate"
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/tcp"
)

const (
	custodyConnections = 1 << 15
)

// acceleration is what the workers' custody stages share. A node has none until accelerate is first switched on.
type acceleration struct {
	region  *mem.Region
	memory  *tcp.Pool
	reasons *accelerate.Reasons
}

// A custodyStage is a worker's part of it: the stage nearest to the link.
type custodyStage struct {
	*accelerate.Node
	made    [packet.MaxFrame]byte // a frame on its way to the queue
	decoded [packet.MaxFrame]byte // a marked one from the peer
}

// openAcceleration gives the workers their stages, if the settings need them for the first time.
func (e *End) openAcceleration(s *Settings) (err error) {
	if _, isTunnel := e.link.transport.(*peer); !s.Accelerate || !isTunnel || e.acceleration != nil {
		return nil
	}
	var region *mem.Region
	if err = mem.CheckRoom(e.config.Settings.AccelerateMemory); err == nil {
		region, err = mem.Map(e.config.Settings.AccelerateMemory)
	}
	if err != nil {
		return fmt.Errorf("%w: lower accelerate-memory", err)
	}
	if !e.config.Stepped {
		region.Populate()
	}
	e.acceleration = &acceleration{region, tcp.NewPool(region.Bytes), accelerate.NewReasons()}
	stages := make([]*custodyStage, len(e.workers))
	for i, w := range e.workers {
		stages[i] = e.acceleration.newStage(w)
	}
	// Both directions of each connection must now be brought to one worker.
	whileParked(e.workers, func() {
		e.emptyRelays()
		for i, w := range e.workers {
			w.custody, w.answers = stages[i], true
			w.carrier.configure()
		}
		e.connect()
	})
	return nil
}

func (a *acceleration) newStage(w *worker) *custodyStage {
	connections := custodyConnections / len(w.end.workers)
	switch {
	case w.end.config.Probe.Connections > 0:
		connections = w.end.config.Probe.Connections
	case w.labels != nil:
		connections = custodyConnections
	case w.end.labels != nil: // whose worker has them all
		connections = 1
	}
	s := new(custodyStage)
	s.Node = accelerate.New(accelerate.Config{
		Connections: connections, MaxFrame: w.end.config.LAN.MaxFrame, Memory: a.memory, Reasons: a.reasons,
		LAN: custodyLAN{w}, Link: custodyLink{w},
		Exempt: func(from, to netip.AddrPort) bool { return w.settings.BypassesAcceleration(from, to) },
	})
	return s
}

// custodyLAN takes frames as if they had come from the WAN.
type custodyLAN struct{ *worker }

func (p custodyLAN) Fits(n int) bool { return p.ownLANFits(n) }
func (p custodyLAN) Buffer() []byte  { return p.lan.Buffer() }

func (p custodyLAN) Send(n int) {
	frame := p.lan.Buffer()[:n]
	if p.passesLabels(frame) && p.passesEdge(frame) {
		p.lan.Send(n)
		p.countToLAN(frame, 0)
	}
}

// custodyLink leaves half of the queue to other frames.
type custodyLink struct{ *worker }

func (p custodyLink) Backlog() int    { return p.queue.Marked() }
func (p custodyLink) Fits(n int) bool { return p.queue.Marked()+n <= p.queue.Capacity()/2 }
func (p custodyLink) Buffer() []byte  { return p.custody.made[:] }

func (p custodyLink) Send(n int, marked bool) {
	if marked {
		p.queue.PushMarked(p.now, p.custody.made[:n])
	} else {
		p.queue.Push(p.now, p.custody.made[:n])
	}
}

// custodyConditions describes the link as it is now.
func (c *tunnelCarrier) custodyConditions() accelerate.Conditions {
	const frameBits, depthTime = 8 * 1500, 2 * time.Millisecond
	conditions := accelerate.Conditions{Refusal: accelerate.Accelerated, Up: c.up(), HandsBack: c.peerHandsBack, Depth: batchSize / 2}
	switch {
	case !c.settings.Accelerate:
		conditions.Refusal = accelerate.Off
	case c.rate == 0:
		conditions.Refusal = accelerate.Unpaced
	case !c.peerAccelerates || !conditions.Up:
		conditions.Refusal = accelerate.PeerDeclined
	case c.contested:
		conditions.Refusal = accelerate.Contested
	}
	if c.rate > 0 {
		conditions.Depth = min(max(c.rate/frameBits/int(time.Second/depthTime), 4), batchSize)
	}
	if len(c.lanes) > 0 {
		conditions.Repaired, conditions.RoundTrip = c.lanes[0].Repairing(), c.lanes[0].RoundTrip()
	}
	return conditions
}

func (w *worker) stepCustody() (busy bool, due time.Duration) {
	busy, blocked, due := w.custody.Step(w.now)
	w.blocked = w.blocked || blocked
	return busy, due
}

// passesCustody reports whether a frame from the WAN goes on.
func (w *worker) passesCustody(frame []byte, marked bool) bool {
	switch {
	case w.custody == nil:
		return true
	case marked:
		w.custody.FromPeer(w.now, frame)
		return false
	}
	return w.custody.Idle() || w.custody.FromWAN(w.now, frame)
}

// AccelerationStats describe the connections that a node answers for.
type AccelerationStats struct {
	// State is on, or why new connections pass untouched: off, unpaced, peer, contested or no-memory.
	State            string
	Connections      int
	HeldBytes, Size  int
	Accelerated      uint64 // connections
	NoRoom, Broken   uint64 // connections that passed untouched for want of it, and that the node has had to reset
	HandedBack       uint64 // connections that it has left to their hosts
	Taken, Fed       uint64 // bytes from this LAN's hosts, and to them
	Handed, Repeated uint64 // bytes that the peer has taken over, and that were sent to it again
}

func (s *custodyStage) report(stats *AccelerationStats) {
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

// HandOver takes no more bytes into custody, and waits until both ends have delivered those that they hold, calling
// pause in between. It gives up after 30 s, or 5 s without progress. The connections are handed back to their hosts,
// but for those whose bytes this end still holds, which are reset.
func (e *End) HandOver(pause func(time.Duration)) {
	const every, stallTimeout, limit = 10 * time.Millisecond, 5 * time.Second, 30 * time.Second
	withStages := func(job func(*accelerate.Node)) {
		e.control.Lock()
		defer e.control.Unlock()
		e.each(func(w *worker) {
			if w.custody != nil {
				job(w.custody.Node)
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
