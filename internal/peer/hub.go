package peer

import (
	"cmp"
	"io"
	"net/netip"
	"slices"
	"time"

	"refrain"
	"refrain/cache"
	"refrain/internal/mem"
	"refrain/internal/queue"
	"refrain/internal/rate"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
	"refrain/shim"
	"refrain/workers"
)

const (
	// A hub pauses for up to so long between two calls to a peer that is silent: one with an Endpoint, and any other.
	endpointPatience, roamingPatience = 5 * time.Second, 30 * time.Second
	// lookupsPerSecond bounds the routes that a hub reads only to see whether they have changed.
	lookupsPerSecond = 20
	// callsAtOnce bounds the calls of one Supervise. With more, the answers would wait until they were called for again.
	callsAtOnce = 48
	// soundedAtOnce bounds the new paths whose loss is measured in soundingTime.
	soundedAtOnce, soundingTime = 16, 3 * time.Second
	// surveyedAtOnce bounds how long a worker is held up.
	surveyedAtOnce = 128
)

// A Hub has what the peers of a node share: the stores' memory, that of their tables, the uplink, and the door for handshakes.
// Its methods must be called one at a time with those of its peers.
//
// Each peer has one link, on one worker, so that nothing of it needs to be shared among workers. A node that has begun with
// one peer keeps that as it is, with a link on every worker and stores of its own, and only adds it to the uplink.
type Hub struct {
	pool     *cache.Pool
	size     int
	budget   mem.Budget
	uplink   rate.Uplink
	door     *tunnel.Door
	private  [32]byte
	random   io.Reader
	grower   *workers.Loop // nil if it is stepped
	stations []*station
	count    int // of the peers at those

	now        time.Duration
	reroutedAt time.Duration // when a route was last found to have changed
	calls      callTurns
	soundings  int
	soundedAt  time.Duration
	Messages   Messages // that were no peer's
}

// A station is one worker's share of a hub.
type station struct {
	loop      *workers.Loop
	workspace shim.Workspace
	memory    *queue.Memory
	spares    mem.Spares
	uplink    *queue.Uplink
	peers     []*Peer
}

// NewHub returns one for the workers with these loops. Of the config, it needs nothing that belongs to one peer.
func NewHub(config Config, loops []*workers.Loop) (_ *Hub, err error) {
	h := &Hub{size: config.Settings.StoreSize, random: config.Random, budget: mem.Budget{Size: settings.TableMemory(config.Settings)}}
	if h.pool, err = cache.NewPool(config.Settings.StoreSize); err != nil {
		return nil, err
	}
	for _, loop := range loops {
		memory, err := queue.NewMemory(queue.HubMemory, config.MaxFrame)
		if err != nil {
			h.Close()
			return nil, err
		}
		workspace := shim.NewWorkspace(refrain.Kernel(config.Settings.CPUKernel))
		h.stations = append(h.stations, &station{loop: loop, workspace: workspace, memory: memory, uplink: queue.NewUplink(&h.uplink)})
	}
	if config.Stepped {
		return h, nil
	}
	if h.grower, err = startGrower(h.pool.Grow); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// Close comes after that of its peers.
func (h *Hub) Close() {
	stopGrower(h.grower)
	for _, s := range h.stations {
		s.memory.Close()
	}
	h.pool.Close()
}

// Uplink returns a worker's part of that.
func (h *Hub) Uplink(worker int) *queue.Uplink { return h.stations[worker].uplink }

// Adopt has a peer with stores of its own share the uplink.
func (h *Hub) Adopt(p *Peer) {
	p.each(func(l *Link) { l.Shaper.Uplink, l.pace.uplink = h.Uplink(l.id), &h.uplink })
}

// Apply takes the node's live settings.
func (h *Hub) Apply(s *settings.Values) {
	h.pool.SetPolicy(policyOf(s))
	h.uplink.Set(h.now, max(s.WANRate, 0))
}

// UseKey takes the node's private key.
func (h *Hub) UseKey(private [32]byte) {
	if h.door == nil || private != h.private {
		h.door, h.private = tunnel.NewDoor(private, h.random), private
	}
}

// A Directory finds a node's peers. It gives nil for one that is not there.
type Directory interface {
	ByKey([32]byte) *Peer
	BySlot(int) *Peer
}

// Handshake is Peer.Handshake for whichever peer the message is from. Cookies are sent by the network.
func (h *Hub) Handshake(now time.Duration, from netip.AddrPort, to netip.Addr, message []byte, peers Directory, network Network) {
	refusal := tunnel.Garbled
	if tunnel.IsInitiation(message) {
		var call *tunnel.Call
		var cookie []byte
		if call, cookie, refusal = h.door.Open(now, from, message); cookie != nil {
			h.Messages.Out.Add(framedSize(from, cookie))
			network.SendHandshake(to, from, cookie)
		}
		if call != nil && peers.ByKey(call.Peer) != nil {
			h.answer(now, from, to, message, call, peers.ByKey(call.Peer))
			return
		}
		refusal = cmp.Or(refusal, tunnel.WrongKey)
	} else if p := peers.BySlot(tunnel.SlotOf(message)); p != nil {
		p.Handshake(now, from, to, message)
		return
	}
	h.Messages.In.Add(framedSize(from, message))
	h.Messages.Refused[refusal]++
}

func (h *Hub) answer(now time.Duration, from netip.AddrPort, to netip.Addr, message []byte, call *tunnel.Call, p *Peer) {
	handshake := p.session.handshake
	if p.receive(now, from, to, message, func() tunnel.Refusal { return handshake.Answer(now, from, call) }) == tunnel.NotRefused {
		h.door.Vouch(now, from, handshake)
		h.calls.answered++
	}
}

// Supervise is Peer.Supervise for all that keep their bytes in the pool. It asks each worker about many at once.
func (h *Hub) Supervise(now time.Duration) {
	h.now = now
	h.calls.begin()
	for _, s := range h.stations {
		for some := range slices.Chunk(s.peers, surveyedAtOnce) {
			s.loop.Do(func() {
				for _, p := range some {
					p.now = now
					p.links[0].tend(now)
					each := func(visit func(*Link)) { visit(p.links[0]) }
					p.surveyLanes(each)
					p.judgeLimit(each)
				}
			})
			for _, p := range some {
				sent := p.session.messages.Out.Frames
				p.act(h.calls.next())
				h.calls.left -= int(p.session.messages.Out.Frames - sent)
			}
		}
	}
	h.reclaim()
}

// callTurns goes round the peers, so that those which never answer cannot keep the rest from being called.
type callTurns struct {
	left      int
	answered  int // since the last Supervise: while peers call by themselves, calls to them would only cross theirs
	at, first int // in the order of Supervise: the present peer, and the first whose turn it is
	resume    int // the first that has had to wait, or zero
}

func (c *callTurns) begin() {
	*c = callTurns{left: max(callsAtOnce-4*c.answered, callsAtOnce/8), first: c.resume}
}

// next reports whether the next peer may call.
func (c *callTurns) next() bool {
	c.at++
	if c.left <= 0 && c.resume == 0 {
		c.resume = c.at
	}
	return c.left > 0 && c.at >= c.first
}

// routeEvery is how often each peer's route is read.
func (h *Hub) routeEvery() time.Duration {
	return max(RouteEvery, time.Duration(h.count)*time.Second/lookupsPerSecond)
}

// maySound counts a new path.
func (h *Hub) maySound(now time.Duration) bool {
	if now-h.soundedAt > soundingTime {
		h.soundedAt, h.soundings = now, 0
	}
	h.soundings++
	return h.soundings <= soundedAtOnce
}

// A HubStatus describes a Hub at one moment.
type HubStatus struct {
	cache.PoolUse
	Tables, TablesSize int
	TablesRefused      uint64
	Rate               int // of the uplink, or zero
	Queue              time.Duration
}

// Status returns that.
func (h *Hub) Status() HubStatus {
	s := HubStatus{PoolUse: h.pool.Use(), TablesSize: h.budget.Size, Rate: h.uplink.Rate(), Queue: h.uplink.Queue()}
	s.Tables, s.TablesRefused = h.budget.Used()
	return s
}
