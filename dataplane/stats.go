package dataplane

import (
	"cmp"
	"net/netip"
	"time"

	"refrain"
	"refrain/internal/queue"
	"refrain/shim"
)

// A Drop is a reason why a frame did not reach the other LAN.
type Drop uint8

// The drops. Those up to WANLoss happen to frames from this LAN, the rest to frames for it.
const (
	LANOverflow Drop = iota
	TooLong
	Loop
	LocalStation
	PeerDown
	QueueDelay
	QueueFull
	WANLoss
	MissingReference
	BadChecksum
	MalformedRecord
	TooLongForLAN
	LANFull
	dropCount
)

func (d Drop) String() string {
	return [...]string{
		"lan-overflow", "too-long", "loop", "local-station", "peer-down", "queue-delay", "queue-full", "wan-loss",
		"missing-reference", "checksum", "malformed-record", "too-long-for-lan", "lan-full",
	}[d]
}

// A Reject is a reason why a datagram had no effect.
type Reject uint8

// The rejects. All but NotSent happen to arriving datagrams.
const (
	NotSent Reject = iota
	WANOverflow
	Foreign
	Misdirected
	UnknownSession
	Replayed
	Forged
	MalformedDatagram
	WrongKey
	WrongVersion
	Reflected
	rejectCount
)

func (r Reject) String() string {
	return [...]string{
		"not-sent", "wan-overflow", "foreign", "misdirected", "unknown-session", "replayed", "forged", "malformed",
		"wrong-key", "wrong-version", "reflected",
	}[r]
}

// Traffic counts Ethernet frames and their bytes.
type Traffic struct{ Frames, Bytes uint64 }

func (t *Traffic) add(n int) { t.merge(Traffic{1, uint64(n)}) }

func (t *Traffic) addAll(frames [][]byte) {
	bytes := 0
	for _, frame := range frames {
		bytes += len(frame)
	}
	t.merge(Traffic{uint64(len(frames)), uint64(bytes)})
}

func (t *Traffic) merge(o Traffic) {
	t.Frames += o.Frames
	t.Bytes += o.Bytes
}

// Counters are totals since the start.
type Counters struct {
	LANIn, LANOut, WANIn, WANOut Traffic
	Drops                        [dropCount]uint64
	Rejects                      [rejectCount]uint64
}

func (c *Counters) merge(o *Counters) {
	c.LANIn.merge(o.LANIn)
	c.LANOut.merge(o.LANOut)
	c.WANIn.merge(o.WANIn)
	c.WANOut.merge(o.WANOut)
	for i, n := range o.Drops {
		c.Drops[i] += n
	}
	for i, n := range o.Rejects {
		c.Rejects[i] += n
	}
}

// Stats describe an end at one moment.
type Stats struct {
	Counters
	Encoder shim.Counters
	Busy    []time.Duration // for each worker
	Queued  int             // frames that wait for the pacer, or for the tunnel to come up

	State          State
	UpFor          time.Duration
	SinceHandshake time.Duration // if there has been one
	Silences       uint64        // grows for as long as answers are two seconds overdue
	Peer           netip.AddrPort
	Local          netip.Addr // the source of the tunnel's datagrams
	Egress         string     // their interface, if that is known
	Port           uint16     // this end's
	Keys           KeyStats
	RouteError     error
	Lanes          int
	Protocol       int // the version that both ends speak, once they have met
	RoundTrip      time.Duration
	PathMTU        int
	Rate           int  // bits a second that the WAN is paced to, as set or found; zero is unlimited
	Contested      bool // wan-rate=auto has found that other traffic shares the link's queue
	Path           PathStats
	// Acked and Lost count the datagrams sent whose fate is known.
	Acked, Lost        uint64
	Handshakes, Epochs uint64
	Repair             RepairStats
	Flushing           bool
	PathChanges        uint64 // of source address, next hop, MTU or port
	OnStandby          bool

	StoreUsed, StoreSize int
	Stores               StoreStats
	Limits               [2]Limit  // of what is sent to a peer, and of what is received
	Disk                 DiskStats // zero without store-disk
	Kernel               refrain.Kernel

	Hub          *HubStats          // nil unless the node is one; the fields above that describe one peer are then zero
	Routed       *RoutedStats       // nil unless the tunnel carries IP packets
	Cache        *CacheStats        // nil without one
	Labels       *LabelStats        // nil without label-ports or label-cache-size
	Acceleration *AccelerationStats // nil until accelerate is first on
	Bridge       bool               // the link is a plain wire
	// Pictures of video that wan-rate has let through and dropped, and the bytes cut from datagrams that were sent.
	PicturesSent, PicturesDropped, CutBytes uint64

	refused uint64 // for RoutedStats
}

// dropper is a queue whose kernel side can drop frames.
type dropper interface{ Drops() (receive, send uint64) }

type kernelDrops struct{ receive, send uint64 }

func (k kernelDrops) plus(port Port) kernelDrops {
	if port.missed != nil {
		k.receive += port.missed()
	}
	for _, receiver := range port.Receivers {
		if d, ok := receiver.(dropper); ok {
			receive, send := d.Drops()
			k.receive += receive
			k.send += send
		}
	}
	return k
}

// inherit takes over the counts of the queues that a port is losing, so that no total falls.
func (k *kernelDrops) inherit(before, after Port) {
	kept := kernelDrops{}.plus(after)
	*k = k.plus(before)
	k.receive -= kept.receive
	k.send -= kept.send
}

// Stats collects the workers' counters.
func (e *End) Stats() Stats {
	e.control.Lock()
	defer e.control.Unlock()
	s := e.retired
	if e.bridge != nil {
		e.bridge.report(&s)
	} else {
		s.Kernel = refrain.NewSampler(refrain.Kernel(e.config.Settings.CPUKernel), 0).Kernel()
	}
	if e.hub != nil {
		s.Hub = new(HubStats)
	}
	for _, m := range e.members.list {
		status := m.Status()
		s.addPeer(status)
		if e.tier != nil {
			s.Disk.addPeer(&status)
		}
		if e.hub != nil {
			s.addToHub(m, &status)
		} else {
			e.describePeer(&s, m, &status)
		}
	}
	if e.cache != nil {
		s.Cache = e.cache.stats()
	}
	if e.labels != nil {
		s.Labels = new(LabelStats)
	}
	if e.acceleration != nil || e.accelerationError != nil {
		s.Acceleration = new(*cmp.Or(e.retired.Acceleration, new(AccelerationStats)))
		s.Acceleration.State, s.Acceleration.Size = "no-memory", e.config.Settings.AccelerateMemory
	}
	var unrouted uint64
	e.each(func(w *worker) {
		w.report(&s)
		unrouted += w.ingress.unrouted
	})
	if e.hub != nil {
		e.describeHub(&s)
		s.Disk.Warning = "" // each peer has its own
	}
	if e.tier != nil {
		e.describeTier(&s)
	}
	if s.Routed != nil {
		s.Routed.DestinationNotAllowed = unrouted
		s.Routed.addOffloads(e.config.LAN)
	}

	lan := e.closedLAN.plus(e.config.LAN)
	s.LANIn.Frames += lan.receive
	s.Drops[LANOverflow] += lan.receive
	s.LANOut.Frames -= min(lan.send, s.LANOut.Frames)
	s.Drops[LANFull] += lan.send
	wan := e.closedWAN.plus(e.config.WAN).plus(e.config.Standby)
	s.Rejects[WANOverflow] += wan.receive
	s.Rejects[NotSent] += wan.send
	return s
}

func (w *worker) report(s *Stats) {
	s.merge(&w.step.counters)
	s.Busy = append(s.Busy, w.loop.Busy())
	if w.wire != nil {
		s.addShaper(w.wire.shaper)
		s.Rate = w.wire.shaper.Rate
	}
	for x := range w.roster.all {
		s.addRemote(x)
		if s.Hub == nil {
			s.describeRemote(x)
		}
	}
	if s.Hub != nil && w.services.acceleration != nil {
		s.Acceleration.State = "on" // each peer has its own
	}
	if stage := w.services.cache; stage != nil {
		s.Cache.Connections += stage.Counters.Connections
		s.Cache.Unwatched += stage.Counters.Unwatched
		s.Cache.Evicted += stage.Counters.Evicted
	}
	if stage := w.services.labels; stage != nil {
		stage.report(s)
	}
}

func (s *Stats) addShaper(shaper *queue.Shaper) {
	c := &shaper.Queue.Counters
	s.Queued += shaper.Len()
	s.Drops[PeerDown] += shaper.DownDrops
	s.Drops[QueueDelay] += c.Late + c.Discarded
	s.Drops[QueueFull] += c.Overflowed
	s.PicturesSent += c.PicturesSent
	s.PicturesDropped += c.PicturesDropped
	s.CutBytes += c.CutBytes
}

// A Video is a UDP flow from this LAN in which the paced queue has found pictures.
type Video struct {
	From, To                      netip.AddrPort
	Codec                         string // mpeg2, h264 or h265
	PicturesSent, PicturesDropped uint64
}

// Videos returns those that the workers remember.
func (e *End) Videos() (videos []Video) {
	e.control.Lock()
	defer e.control.Unlock()
	found := make([]queue.Video, 0, len(e.workers)*queue.MaxVideos)
	e.each(func(w *worker) {
		if w.wire != nil {
			found = w.wire.shaper.Queue.AppendVideos(found)
		}
		for x := range w.roster.all {
			found = x.link.Shaper.Queue.AppendVideos(found)
		}
	})
	for _, v := range found {
		videos = append(videos, Video{v.From, v.To, v.Codec.String(), v.PicturesSent, v.PicturesDropped})
	}
	return videos
}
