package dataplane

import (
	"sync/atomic"
	"time"

	"refrain/internal/packet"
	"refrain/internal/queue"
	"refrain/workers"
)

const (
	batchSize  = 64
	pinnedSpin = 200 * time.Microsecond
	never      = time.Duration(1 << 62)
)

// A worker takes each batch through all the stages, on its share of the ports and of the link.
type worker struct {
	end      *End
	id       int
	loop     *workers.Loop
	now      time.Duration
	settings Settings
	rate     int // of the link, as set or found; zero is unlimited
	counters Counters
	wiring

	edge    *edgeStage    // nil without a cache
	labels  *labelStage   // nil without labels, and for all workers but one
	custody *custodyStage // nil until accelerate is first on
	answers bool          // the node has any of those
	queue   *queue.Queue
	carrier carrier

	toLANFlows *flowTable

	onStandby   bool          // it sends by Config.Standby
	backlog     atomic.Uint32 // for the workers that this one steers frames to
	layout      packet.Layout
	popped      [1][]byte
	sendsMarked bool // that frame is custody's

	blocked      bool // in this step, input has waited for an output that is full
	blockedSince time.Duration
}

func newWorker(e *End, id, count int) (_ *worker, err error) {
	config := &e.config
	w := &worker{end: e, id: id, blockedSince: never, toLANFlows: new(flowTable)}
	options := workers.Options{Origin: config.Origin}
	if cpus := config.Settings.CPUs; len(cpus) > 0 {
		options.Pinned, options.CPU = true, cpus[id%len(cpus)]
		if len(cpus) >= count {
			options.Spin = pinnedSpin
		}
	}
	if config.Settings.BusyPoll {
		options.Spin = never
	}
	if w.queue, err = e.link.addQueue(config.LAN.MaxFrame); err != nil {
		return nil, err
	}
	if w.loop, err = workers.NewLoop(options); err != nil {
		return nil, err
	}
	w.carrier = e.link.join(w)
	if e.cache != nil {
		w.edge = newEdgeStage(w, e.cache, count)
	}
	if e.labels != nil && id == labelWorker {
		w.labels = e.labels
	}
	w.answers = e.cache != nil || e.labels != nil
	return w, nil
}

// step takes one batch from each input. The WAN goes first: a tunnel's
// acknowledgements say what its encoder may refer to.
func (w *worker) step(now time.Duration) (busy bool, due time.Duration) {
	w.now, w.blocked = now, false
	busy = w.carrier.receive()
	for _, h := range w.handoffs {
		busy = w.runHandoff(h) || busy
	}
	most := w.carrier.plan()
	for _, in := range w.lanInputs {
		busy = most > 0 && w.receiveFrames(in, most) || busy
	}
	due = now + time.Second
	if w.answers {
		worked, next := w.stepAnswers(most)
		busy = busy || worked
		due = min(due, next)
	}
	busy = most > 0 && w.serveQueue(most) || busy
	due = min(due, w.queueDue(), w.carrier.tick(w.linkBusy()))

	unflushed := false
	for _, out := range w.outputs {
		unflushed = out.Flush() || unflushed
	}
	if w.edge != nil {
		w.edge.wakeCache()
	}
	if (w.blocked || unflushed) && !busy {
		return false, min(due, w.backOff())
	}
	w.blockedSince = never
	return busy, due
}

// receiveFrames takes a batch from the LAN through the stages: admit, edge, queue, link.
func (w *worker) receiveFrames(in *input, most int) (busy bool) {
	direct := w.rate == 0 && w.carrier.up()
	if direct && w.queue.Len() > 0 {
		return false // what is queued goes first
	}
	if direct && !w.carrier.fits() || !in.relayed && !w.canSteer() || w.labels != nil && !w.labels.takes(in) {
		w.blocked = true
		return false
	}
	frames := in.frames[:in.Receive(in.frames[:most])]
	if len(frames) == 0 {
		return false
	}
	if !in.relayed {
		frames = w.admit(frames)
	}
	if w.answers {
		frames = w.answerLAN(in, frames)
	}
	if direct {
		w.carrier.send(frames)
	} else {
		w.enqueue(frames)
	}
	return true
}

// backOff returns when to look again at a full output. Nothing signals that it has room, so that is less and less often.
func (w *worker) backOff() (due time.Duration) {
	const soonest, latest = 20 * time.Microsecond, 5 * time.Millisecond
	w.blockedSince = min(w.blockedSince, w.now)
	if w.blocked {
		w.loop.IgnoreFiles()
	}
	return w.now + min(max((w.now-w.blockedSince)/4, soonest), latest)
}

func (w *worker) runHandoff(h handoff) (busy bool) {
	if !h.to.Fits(batchSize) {
		if w.onStandby && h.port == &w.end.config.WAN {
			w.abandon(h) // a dead port must not hold up the standby
		} else {
			w.blocked = true
		}
		return false
	}
	frames := h.from.frames[:h.from.Receive(h.from.frames[:])]
	for _, frame := range frames {
		send(h.to, frame)
	}
	return len(frames) > 0
}

// abandon drops a handoff's frames.
func (w *worker) abandon(h handoff) {
	n := h.from.discard()
	if h.port == &w.end.config.LAN {
		w.counters.Drops[LANFull] += n
	} else {
		w.counters.Rejects[NotSent] += n
	}
}
