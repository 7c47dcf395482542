package dataplane

import (
	"refrain/internal/httpcache/intercept"
	"refrain/internal/tcp"
	"refrain/workers"
)

// A cacheStage is a worker's part of the HTTP cache.
type cacheStage struct {
	*intercept.Interceptor
	shared *httpCache
	events *workers.Ring
	told   bool // in this step

	toLink *workers.Ring
	own    input // reads toLink
}

func newCacheStage(c *httpCache, loop *workers.Loop, id int, config *Config) *cacheStage {
	link, maxFrame := c.NewLink(loop.Wake), config.LAN.MaxFrame
	share := cacheMemory / config.workers()
	s := &cacheStage{shared: c, events: link.Events, toLink: workers.NewRing(relaySize, maxFrame)}
	s.own = input{Receiver: s.toLink, relayed: true}
	s.Interceptor = intercept.New(intercept.Config{
		Connections: cacheConnections / config.workers(),
		Memory:      c.memory.Bytes[id*share:][:share],
		MaxFrame:    maxFrame,
		Ports:       c.ports,
		Names:       &c.Names,
		Events:      link.Events,
		Commands:    link.Commands,
	})
	return s
}

func (s *cacheStage) run(step *step, lan tcp.Port) {
	busy, blocked, due := s.Step(step.now, lan, s.toLink)
	// The cache must have a response before the client can ask for it again, so this comes before the ports' flush.
	s.told = s.events.Flush()
	s.toLink.Flush()
	step.note(busy || s.told, blocked)
	step.wakeBy(due)
}
