package dataplane

import (
	"time"

	"refrain/internal/peer"
	"refrain/internal/protocol"
	"refrain/internal/queue"
	"refrain/workers"
)

const (
	batchSize     = 64
	queuedBatches = 4 // that a step may take besides, from each input
	midwayBatches = 2 // and from one that is midway
	pinnedSpin    = 200 * time.Microsecond
	never         = time.Duration(1 << 62)
)

// A worker takes each batch through all the stages, on its share of the ports and of the peers.
// It only says in which order: the stages have the state, and none of them knows the worker.
type worker struct {
	id   int
	loop *workers.Loop
	step step

	ingress  ingress
	services services
	shapers  []*queue.Shaper // one for each link, or the wire's
	links    []*peer.Link    // one for each peer
	wire     *wire           // nil unless the node is a bridge
	demux    demux
	egress   egress
	outputs  outputs
	overload overload

	blockedSince time.Duration
}

// A step is what a worker's stages share: its clock, its settings and counters, and how far this pass has got.
type step struct {
	now      time.Duration
	settings Settings
	counters Counters

	batch     int           // the most frames to take for the link at once; zero while it takes none
	due       time.Duration // when the next step must come
	busy      bool
	blocked   bool // input has waited for an output that is full
	throttled bool // that was a port or the pace, since the effort was last chosen
}

func (s *step) note(busy, blocked bool) { s.busy, s.blocked = s.busy || busy, s.blocked || blocked }

// noteLink is note for what the link has answered.
func (s *step) noteLink(busy, blocked bool) {
	s.note(busy, blocked)
	s.throttled = s.throttled || blocked
}

func (s *step) wakeBy(due time.Duration) { s.due = min(s.due, due) }

func (e *End) addWorker() (err error) {
	config := &e.config
	w := &worker{id: len(e.workers), blockedSince: never}
	if w.loop, err = workers.NewLoop(loopOptions(config, w.id)); err != nil {
		return err
	}
	w.overload.ladder.Top, w.overload.busy = protocol.MostSpare, w.loop.Busy
	if busy := config.Probe.Busy; busy != nil {
		w.overload.busy = func() time.Duration { return busy(w.id) }
	}
	e.workers = append(e.workers, w)
	if err := e.addLinks(w); err != nil {
		return err
	}
	lan := &lanOutput{step: &w.step}
	w.services = services{step: &w.step, id: w.id, workers: config.workers(), lan: lan, labelNode: e.labels, forward: w.forward}
	if e.cache != nil {
		w.services.cache = newCacheStage(e.cache, w.loop, w.id, config)
	}
	if w.id == labelWorker {
		w.services.labels = e.labels
	}
	w.ingress = ingress{step: &w.step, id: w.id, port: &config.LAN, stations: &e.stations, links: w.links, services: &w.services}
	w.ingress.destinations = newDestinationFilter()
	w.demux = demux{step: &w.step, id: w.id, links: w.links}
	w.egress = egress{step: &w.step, maxFrame: config.LAN.MaxFrame, stations: &e.stations, services: &w.services, lan: lan, fullSince: never}
	w.egress.sources = newSourceFilter()
	return nil
}

func (e *End) addLinks(w *worker) (err error) {
	if e.bridge != nil {
		if w.wire, err = newWire(&w.step, &e.config, &e.bridge.pacer, &w.egress); err != nil {
			return err
		}
		w.shapers = append(w.shapers, w.wire.shaper)
	}
	for _, p := range e.peers {
		link, err := p.Join(w.loop, &w.egress, &w.step.settings)
		if err != nil {
			return err
		}
		w.links, w.shapers = append(w.links, link), append(w.shapers, link.Shaper)
	}
	return nil
}

func loopOptions(config *Config, id int) workers.Options {
	options := workers.Options{Origin: config.Origin}
	if cpus := config.Settings.CPUs; len(cpus) > 0 {
		options.Pinned, options.CPU = true, cpus[id%len(cpus)]
		if len(cpus) >= config.workers() {
			options.Spin = pinnedSpin
		}
	}
	if config.Settings.BusyPoll {
		options.Spin = never
	}
	return options
}

var schemes = map[string]queue.Scheme{"gop": queue.ByGOP, "priority": queue.ByPriority, "packet": queue.ByPacket}

func (w *worker) configure(s *Settings, allowed *allowedIPs) {
	w.step.settings = *s
	s = &w.step.settings
	w.ingress.destinations.table, w.egress.sources.table = allowed.table, allowed.table
	s.MACLearning = s.MACLearning && allowed.table == nil
	for _, shaper := range w.shapers {
		shaper.Configure(queue.Options{Rate: s.WANRate, Scheme: schemes[s.Discard], Exempt: s.Bypasses})
	}
	for _, link := range w.links {
		link.Configure()
	}
	w.services.configure()
}

// run takes one batch from each input. The WAN goes first: a tunnel's
// acknowledgements say what its encoder may refer to.
func (w *worker) run(now time.Duration) (busy bool, due time.Duration) {
	s := &w.step
	s.now, s.due = now, now+time.Second
	s.busy, s.blocked = false, false

	w.receiveWAN()
	w.outputs.runHandoffs(s, w.onStandby())
	s.batch = w.overload.plan(s, w.links, w.ingress.inputs, w.demux.inputs)
	for _, in := range w.ingress.inputs {
		w.forward(in)
		for more := midwayBatches; more > 0 && in.isMidway(); more-- {
			w.forward(in)
		}
		// Queueing is quick and compressing is slow, and only in the queue can a short frame pass a long burst.
		for range queuedBatches {
			if !w.route().Queues() || !w.take(in, batchSize) {
				break
			}
		}
	}
	w.services.run()
	for _, shaper := range w.shapers {
		s.noteLink(shaper.Serve(now, s.batch))
		s.throttled = s.throttled || shaper.Busy(now)
		s.wakeBy(shaper.Due(now))
	}
	for _, link := range w.links {
		s.wakeBy(link.Tick())
	}

	unflushed := w.outputs.flush()
	w.services.wakeCache()
	if (s.blocked || unflushed) && !s.busy {
		return false, min(s.due, w.backOff())
	}
	w.blockedSince = never
	return s.busy, s.due
}

func (w *worker) receiveWAN() {
	if w.wire != nil {
		w.wire.shaper.Begin(w.step.now)
		w.wire.receive(w.demux.inputs)
		return
	}
	for _, link := range w.links {
		link.Begin(w.step.now)
	}
	w.demux.receive()
	w.services.followLink()
	for _, link := range w.links {
		w.step.note(link.Mend(), false)
	}
}

// route returns where the frames from the LAN go. While a node has one peer, that is the same for all.
func (w *worker) route() *queue.Shaper { return w.shapers[0] }

func (w *worker) onStandby() bool { return len(w.links) > 0 && w.links[0].OnStandby() }

// forward takes a batch of the LAN's frames, or of a service's own, through the stages that lie before the link.
func (w *worker) forward(in *input) { w.take(in, w.step.batch) }

// take reports whether there were any frames.
func (w *worker) take(in *input, most int) bool {
	s, shaper := &w.step, w.route()
	if s.batch == 0 {
		return false
	}
	if ok, blocked := shaper.Accepts(); !ok {
		s.noteLink(false, blocked)
		return false
	}
	if !w.ingress.hasRoom(in) || !w.services.hasRoom(in) {
		s.blocked = true
		return false
	}
	received := in.take(most)
	if len(received) == 0 {
		return false
	}
	frames := w.ingress.admit(in, received)
	frames = w.services.fromLAN(in, frames)
	shaper.Offer(s.now, frames)
	s.busy = true
	return true
}

// backOff returns when to look again at a full output. Nothing signals that it has room, so that is less and less often.
func (w *worker) backOff() (due time.Duration) {
	const soonest, latest = 20 * time.Microsecond, 5 * time.Millisecond
	now := w.step.now
	w.blockedSince = min(w.blockedSince, now)
	if w.step.blocked {
		w.loop.IgnoreFiles()
	}
	return now + min(max((now-w.blockedSince)/4, soonest), latest)
}
