package dataplane

import (
	"time"

	"refrain/internal/httpcache/intercept"
	"refrain/internal/tcp"
	"refrain/workers"
)

// An edgeStage is a worker's part of the object cache. A worker without one has none of its costs.
type edgeStage struct {
	*intercept.Interceptor
	events *workers.Ring
	told   bool // in this step
	cache  *objectCache

	toLAN  tcp.Port
	toLink *workers.Ring
	own    input // reads toLink
}

func newEdgeStage(w *worker, c *objectCache, count int) *edgeStage {
	link, maxFrame := c.NewLink(w.loop.Wake), w.end.config.LAN.MaxFrame
	share := edgeMemory / count
	s := &edgeStage{events: link.Events, cache: c, toLAN: countedLAN{w}, toLink: workers.NewRing(relaySize, maxFrame)}
	s.own = input{Receiver: s.toLink, relayed: true}
	s.Interceptor = intercept.New(intercept.Config{
		Connections: edgeConnections / count,
		Memory:      c.memory.Bytes[w.id*share:][:share],
		MaxFrame:    maxFrame,
		Ports:       c.ports,
		Names:       &c.Names,
		Events:      link.Events,
		Commands:    link.Commands,
	})
	return s
}

// countedLAN is the LAN port, for the edge's own frames.
type countedLAN struct{ *worker }

func (p countedLAN) Fits(n int) bool { return p.lan.Fits(n) }
func (p countedLAN) Buffer() []byte  { return p.lan.Buffer() }

func (p countedLAN) Send(n int) {
	p.countToLAN(p.lan.Buffer()[:n], 0)
	p.lan.Send(n)
}

// stepEdge sends the frames that the edge has held or made.
func (w *worker) stepEdge(most int) (busy bool, due time.Duration) {
	s := w.edge
	worked, blocked, due := s.Step(w.now, s.toLAN, s.toLink)
	w.blocked = w.blocked || blocked
	// The cache must have a response before the client can ask for it again, so this comes before the ports' flush.
	s.told = s.events.Flush()
	s.toLink.Flush()
	if most > 0 {
		busy = w.receiveFrames(&s.own, most)
	}
	return busy || worked || s.told, due
}

// wakeCache comes after the ports' flush, so that no frame waits for it.
func (s *edgeStage) wakeCache() {
	if s.told {
		s.cache.loop.Wake()
	}
}
