package dataplane

import (
	"time"

	"refrain/internal/packet"
	"refrain/internal/peer"
	"refrain/internal/protocol"
	"refrain/internal/queue"
	"refrain/internal/tier"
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

	ingress      ingress
	services     services
	roster       roster
	wire         *wire // nil unless the node is a bridge
	demux        demux
	egress       egress
	outputs      outputs
	overload     overload
	tier         *tier.Port // nil without store-disk
	wan, standby Sender     // for the links; either may be nil
	queueing     bool       // the last frames from the LAN wait for the pace

	blockedSince time.Duration
}

// A step is what a worker's stages share: its clock, its settings and counters, and how far this pass has got.
type step struct {
	now      time.Duration
	settings Settings
	counters Counters

	spare, shed int           // the effort for the encoders
	batch       int           // the most frames to take for the link at once; zero while it takes none
	due         time.Duration // when the next step must come
	busy        bool
	blocked     bool // input has waited for an output that is full
	throttled   bool // that was a port or the pace, since the effort was last chosen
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
	w.roster.step = &w.step
	if e.bridge != nil {
		if w.wire, err = newWire(&w.step, config, &e.bridge.pacer, &w.egress); err != nil {
			return err
		}
	}
	lan := &lanOutput{step: &w.step}
	w.services = services{step: &w.step, id: w.id, workers: config.workers(), lan: lan, labelNode: e.labels, forward: w.forward, roster: &w.roster}
	if e.cache != nil {
		w.services.cache = newCacheStage(e.cache, w.loop, w.id, config)
	}
	if w.id == labelWorker {
		w.services.labels = e.labels
	}
	w.ingress = ingress{step: &w.step, id: w.id, port: &config.LAN, stations: &e.stations, roster: &w.roster, placement: e.placement(), services: &w.services}
	w.ingress.destinations = newDestinationFinder()
	w.demux = demux{step: &w.step, id: w.id, roster: &w.roster, placement: e.placement()}
	w.egress = egress{step: &w.step, maxFrame: config.LAN.MaxFrame, stations: &e.stations, services: &w.services, lan: lan, fullSince: never}
	w.egress.sources = newSourceFinder()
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

func (w *worker) configure(s *Settings, allowed *allowedIPs, peers *members) {
	w.step.settings = *s
	s = &w.step.settings
	w.ingress.destinations.follow(allowed)
	w.egress.sources.follow(allowed)
	s.MACLearning = s.MACLearning && allowed == nil
	if w.wire != nil {
		w.wire.shaper.Configure(peer.QueueOptions(s))
	}
	for x := range w.roster.all {
		x.link.Configure(peers.bySlot[x.slot].Settings())
		x.followLink()
	}
	w.services.configure()
}

// dismiss adds a peer's totals to those of others that have gone.
func (w *worker) dismiss(slot int, totals *Stats) {
	x := w.roster.at(slot)
	if x == nil {
		return
	}
	x.link.Close()
	if x.accelerate != nil {
		x.accelerate.Close()
		x.retireAcceleration()
	}
	if w.services.acceleration != nil && totals.Acceleration == nil {
		totals.Acceleration = new(AccelerationStats)
	}
	totals.addRemote(x)
	w.roster.remove(x)
}

// run takes one batch from each input. The WAN goes first: a tunnel's
// acknowledgements say what its encoder may refer to.
func (w *worker) run(now time.Duration) (busy bool, due time.Duration) {
	s := &w.step
	s.now, s.due = now, now+time.Second
	s.busy, s.blocked = false, false

	if w.tier != nil {
		s.busy = w.tier.Step()
	}
	w.receiveWAN()
	w.outputs.runHandoffs(s, w.onStandby())
	s.batch = w.batch()
	if s.batch > 0 && w.wire == nil {
		w.overload.plan(s, w.roster.packed, w.ingress.inputs, w.demux.inputs)
	}
	for _, in := range w.ingress.inputs {
		w.forward(in)
		for more := midwayBatches; more > 0 && in.isMidway(); more-- {
			w.forward(in)
		}
		// Queueing is quick and compressing is slow, and only in the queue can a short frame pass a long burst.
		for range queuedBatches {
			if !w.queues() || !w.take(in, batchSize) {
				break
			}
		}
	}
	w.services.run()
	w.serve()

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
	w.roster.begin()
	w.demux.receive()
	for _, x := range w.roster.awake {
		x.followLink()
		w.step.note(x.link.Mend(), false)
	}
}

func (w *worker) batch() int {
	switch {
	case w.wire != nil:
		return batchSize
	case w.roster.sole != nil:
		return min(batchSize, w.roster.sole.link.Batch())
	}
	return min(batchSize, peer.Batch(w.ingress.port.MaxFrame))
}

// only returns the shaper that all frames from the LAN go to, or nil at a hub.
func (w *worker) only() *queue.Shaper {
	switch {
	case w.wire != nil:
		return w.wire.shaper
	case w.roster.uplink == nil && w.roster.sole != nil:
		return w.roster.sole.link.Shaper
	}
	return nil
}

func (w *worker) queues() bool {
	if shaper := w.only(); shaper != nil {
		return shaper.Queues()
	}
	return w.queueing
}

func (w *worker) onStandby() bool { return w.roster.sole != nil && w.roster.sole.link.OnStandby() }

// ready comes before a remote sends.
func (w *worker) ready(x *remote) {
	w.roster.use(x)
	x.link.Spare(w.step.spare)
	x.link.Shed(w.step.shed)
	if w.roster.uplink != nil {
		w.makeRoom()
	}
}

// makeRoom is for a hub, whose links together can fill the WAN's queue within a step.
func (w *worker) makeRoom() (fits bool) {
	if !w.wan.Fits(peer.BatchDatagrams) {
		w.wan.Flush()
	}
	return w.wan.Fits(peer.BatchDatagrams)
}

// serve has the wire, or each remote that is awake, send what it has time for.
func (w *worker) serve() {
	s, r := &w.step, &w.roster
	if w.wire != nil {
		w.serveShaper(w.wire.shaper)
		s.wakeBy(w.wire.shaper.Due(s.now))
	}
	for _, x := range r.awake {
		w.ready(x)
		x.runAcceleration()
		x.worked = w.serveShaper(x.link.Shaper) || x.worked
		if r.uplink != nil {
			x.link.Shaper.Due(s.now) // which has it wait for a turn, if it must
		}
	}
	if r.uplink != nil {
		w.serveTurns()
	}
	for _, x := range r.awake {
		if r.uplink != nil {
			w.makeRoom()
		}
		r.rest(x, min(x.link.Tick(), x.nextStep(s.now)))
	}
	r.end()
}

func (w *worker) serveShaper(shaper *queue.Shaper) (sent bool) {
	s := &w.step
	sent, blocked := shaper.Serve(s.now, s.batch)
	s.noteLink(sent, blocked)
	s.throttled = s.throttled || shaper.Busy(s.now)
	return sent
}

// forward takes a batch of the LAN's frames, or of a service's own, through the stages that lie before the link.
func (w *worker) forward(in *input) { w.take(in, w.step.batch) }

// take reports whether there were any frames.
func (w *worker) take(in *input, most int) bool {
	s := &w.step
	if s.batch == 0 {
		return false
	}
	if ok, blocked := w.accepts(); !ok {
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
	w.offer(frames)
	s.busy = true
	return true
}

// accepts is Shaper.Accepts. At a hub no one peer holds up the LAN: what it has no time for waits in its queue.
func (w *worker) accepts() (ok, blocked bool) {
	if shaper := w.only(); shaper != nil {
		return shaper.Accepts()
	}
	fits := w.makeRoom()
	return fits, !fits
}

// offer gives each run of one peer's frames to its link.
func (w *worker) offer(frames []packet.Frame) {
	switch {
	case w.wire != nil:
		w.wire.shaper.Offer(w.step.now, frames)
		return
	case w.only() != nil:
		w.offerTo(w.roster.sole, frames)
		return
	}
	for len(frames) > 0 {
		x, n := w.ingress.nextRun(frames)
		if x != nil {
			w.offerTo(x, frames[:n])
			w.queueing = x.link.Shaper.Queues()
		}
		frames = frames[n:]
	}
}

func (w *worker) offerTo(x *remote, frames []packet.Frame) {
	w.ready(x)
	x.link.Shaper.Offer(w.step.now, x.passAcceleration(frames))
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
