package dataplane

import (
	"time"

	"refrain"
	"refrain/dataplane/internal/fq"
	"refrain/internal/mem"
	"refrain/internal/packet"
	"refrain/internal/tunnel"
	"refrain/shim"
	"refrain/workers"
)

const (
	batchSize         = 64
	datagramsPerBatch = 320
	maxWANFrame       = packet.EthernetSize + packet.IPv6Size + packet.UDPSize + tunnel.MaxDatagram
	queueSize         = 8 << 20
	pinnedSpin        = 200 * time.Microsecond
	never             = time.Duration(1 << 62)
)

// A worker runs each batch to completion.
type worker struct {
	end      *End
	id       int
	loop     *workers.Loop
	now      time.Duration
	settings Settings
	path     Path
	counters Counters

	lanInputs, wanInputs []*input
	lan, wan             Sender
	byFlow, byLane       []Sender // relays to the other workers
	errands              []errand
	outputs              []Sender // all that need flushing

	encoder    *shim.Encoder
	emit       func(head, literals []byte)
	speculates bool
	batch      int // frames that datagramsPerBatch is enough for
	layout     packet.Layout
	encoding   [][]byte // for the probe
	popped     [1][]byte

	queue       *fq.Queue
	queueMemory *mem.Region
	paused      bool // while the store is changed under it

	// lanes[i] is lane id + i × workers. The first carries this worker's records;
	// the others exist because the peer has more workers.
	lanes, spareLanes []*lane

	blocked      bool // in this step, input has waited for an output that is full
	blockedSince time.Duration
	lanFullSince time.Duration
}

// An errand is sending the frames of a worker that has no queue of its own on a port.
type errand struct {
	from *input
	to   Sender
}

func newWorker(e *End, id, count int) (w *worker, err error) {
	config := &e.config
	w = &worker{end: e, id: id, byLane: make([]Sender, count), blockedSince: never, lanFullSince: never}
	w.encoder = shim.NewEncoder(e.store.Shard(id), refrain.Kernel(config.Settings.CPUKernel), shim.Options{})
	w.encoder.Observe, w.emit = config.Probe.Match, w.put
	w.batch = min(batchSize, (datagramsPerBatch-tunnel.TickDatagrams)/tunnel.DatagramsFor(config.LAN.MaxFrame+shim.MaxRecord-shim.MaxFrame))

	options := workers.Options{Origin: config.Origin}
	own := func(port Port) (inputs []*input) {
		for q := id; q < len(port.Receivers); q += count {
			inputs = append(inputs, &input{Receiver: port.Receivers[q]})
			if file, ok := port.Receivers[q].(interface{ File() int }); ok {
				options.Files = append(options.Files, file.File())
			}
		}
		return inputs
	}
	w.lanInputs, w.wanInputs = own(config.LAN), own(config.WAN)
	if cpus := config.Settings.CPUs; len(cpus) > 0 {
		options.Pinned, options.CPU = true, cpus[id%len(cpus)]
		if len(cpus) >= count {
			options.Spin = pinnedSpin
		}
	}
	if config.Settings.BusyPoll {
		options.Spin = never
	}
	if w.queueMemory, err = mem.Map(queueSize); err != nil {
		return nil, err
	}
	w.queue = fq.New(w.queueMemory.Bytes, config.LAN.MaxFrame)
	if w.loop, err = workers.NewLoop(options); err != nil {
		w.queueMemory.Free()
	}
	return w, err
}

// step takes one batch from each input. The WAN goes first: its acknowledgements
// say what the encoder may refer to.
func (w *worker) step(now time.Duration) (busy bool, due time.Duration) {
	w.now, w.blocked, due = now, false, now+time.Second
	for _, l := range w.lanes {
		l.SetTime(now)
	}
	for _, in := range w.wanInputs {
		busy = w.receiveDatagrams(in) || busy
	}
	for _, e := range w.errands {
		busy = w.runErrand(e) || busy
	}
	if !w.paused {
		for _, in := range w.lanInputs {
			busy = w.receiveFrames(in) || busy
		}
		if w.queue.Len() > 0 {
			busy = w.drainQueue() || busy
		}
	}

	// While the link is busy, nothing is gained by sending a datagram that is not full.
	hold := w.settings.WANRate > 0 && w.end.pacer.Free() > now
	if hold {
		due = w.end.pacer.Free()
	}
	for _, l := range w.lanes {
		due = min(due, l.Tick(hold))
	}
	unflushed := false
	for _, out := range w.outputs {
		unflushed = out.Flush() || unflushed
	}
	if (w.blocked || unflushed) && !busy {
		// Nothing signals that an output has room again, so look again, less and less often.
		if w.blockedSince = min(w.blockedSince, now); w.blocked {
			w.loop.IgnoreFiles()
		}
		return false, min(due, now+min(max((now-w.blockedSince)/4, 20*time.Microsecond), 5*time.Millisecond))
	}
	w.blockedSince = never
	return busy, due
}

func (w *worker) runErrand(e errand) (busy bool) {
	if !e.to.Fits(batchSize) {
		w.blocked = true
		return false
	}
	frames := e.from.frames[:e.from.Receive(e.from.frames[:])]
	for _, frame := range frames {
		send(e.to, frame)
	}
	return len(frames) > 0
}
