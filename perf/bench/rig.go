package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	"refrain/cache"
	"refrain/dataplane"
	"refrain/internal/mem"
	"refrain/internal/probe"
	"refrain/internal/settings"
	"refrain/perf/internal/pair"
	"refrain/workers"
)

const (
	longestFrame = 1600
	framing      = 24  // Ethernet's preamble, check sequence and gap
	roundFrames  = 256 // for each worker, or as many short ones as take their room
)

// A ring is a queue of a port in memory.
type ring struct{ *workers.Ring }

func newRing(frames int) ring { return ring{workers.NewRing(frames*longestFrame, longestFrame)} }

func (r ring) Flush() bool {
	r.Ring.Flush()
	return false
}

// A rig is two real ends joined by rings, on a clock that runs as 10GbE would. In
// each round all workers of the sending end run at once, then all of the receiving end.
type rig struct {
	ends        [2]*dataplane.End
	queues      []*rigQueue
	handshakes  []func()
	now         time.Duration
	superviseAt time.Duration
	folder      string // for store-dir
	procs       int    // GOMAXPROCS as it was, or zero

	job      func(*rigQueue)
	started  atomic.Int64 // jobs, or -1 when the rig is closed
	finished atomic.Int64
}

// A rigQueue is one worker of each end, and what only those two touch.
type rigQueue struct {
	steps   [2]workers.Step
	in      *nicRing
	out     ring
	checker pair.Checker
	offered [][]byte // in this round
	copies  []byte
	took    time.Duration // the last job
	arrivals
	sealed [longestFrame + 16]byte
}

// newRig makes rings for a set rate if offering, and otherwise for rounds at full effort.
func newRig(s dataplane.Settings, offering bool) (_ *rig, err error) {
	if err := mem.FindRoom().Check(settings.Needs(&s, false)...); err != nil {
		return nil, err
	}
	r := &rig{}
	s.Workers = max(s.Workers, 1)
	s.MSSClamp = false
	s.Accelerate = false
	s.CacheDir = ""
	s.Autotune = s.Autotune && offering
	if s.Compress == "auto" && !offering { // frames that come as fast as they are taken leave no time to spare
		s.Compress = "fast"
	}
	if s.StoreDir != "" {
		r.procs = runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), s.Workers+3+6*min(s.StoreDisk, 1))) // as a daemon does, so that no worker waits for the disk's thread
		if r.folder, err = makeScratch(s.StoreDir); err != nil {
			return nil, fmt.Errorf("cannot use store-dir (%w): name a folder that this user can write to", err)
		}
	}
	room := roundFrames + 2
	if offering {
		room = ringFrames + roundFrames
	}
	var configs [2]dataplane.Config
	attach := func(port *dataplane.Port, in dataplane.Receiver, out ring) {
		port.Receivers = append(port.Receivers, in)
		port.Senders = append(port.Senders, out)
		port.MaxFrame = longestFrame
	}
	for range s.Workers {
		q := &rigQueue{in: &nicRing{ring: newRing(room)}, out: newRing(2 * roundFrames), copies: make([]byte, 0, roundFrames*longestFrame)}
		forth := newRing(5 * roundFrames / 2)
		back := newRing(5 * roundFrames / 2)
		idle := newRing(roundFrames)
		attach(&configs[0].LAN, q.in, idle)
		attach(&configs[0].WAN, back, forth)
		attach(&configs[1].WAN, forth, back)
		attach(&configs[1].LAN, idle, q.out)
		r.queues = append(r.queues, q)
	}
	address := func(end int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(1 + end)}), s.ListenAddress().Port())
	}
	for end, config := range configs {
		worker := 0
		config.Settings = s
		if s.StoreDir != "" { // in a folder of its own, which spares any files that are there
			config.Settings.StoreDir = filepath.Join(r.folder, strconv.Itoa(end))
		}
		config.Peer = address(1 - end)
		config.Origin = time.Now()
		config.Probe = &probe.Hooks{Step: func(step workers.Step) { r.queues[worker].steps[end], worker = step, worker+1 }}
		config.Probe.Busy = func(worker int) time.Duration { return r.queues[worker].worked }
		config.Probe.SaveEvery = 200 * time.Millisecond // or a run would be over before anything is written
		config.Probe.Stores = func(store *cache.Store, mirror *cache.Mirror) { populate(end, store, mirror) }
		config.Route = func(netip.Addr, int) (dataplane.Path, error) {
			return dataplane.Path{Local: address(end).Addr(), MTU: 1500}, nil
		}
		config.SendHandshake = func(_ netip.AddrPort, message []byte) {
			kept := string(message)
			r.handshakes = append(r.handshakes, func() { r.ends[1-end].Handshake(r.now, address(end), []byte(kept)) })
		}
		if r.ends[end], err = dataplane.New(config); err != nil {
			r.close()
			return nil, err
		}
	}
	for _, q := range r.queues[1:] {
		go r.help(q)
	}
	return r, r.connect()
}

// populate makes resident only what traffic from the first end needs. At the second, that includes the store's index.
func populate(end int, store *cache.Store, mirror *cache.Mirror) {
	if end == 0 {
		store.Populate()
		return
	}
	mirror.Populate()
	_, size := store.Fill()
	for key := range uint64(size >> 10) {
		store.Index(key, 0)
	}
}

func makeScratch(parent string) (string, error) {
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return "", err
	}
	return os.MkdirTemp(parent, "bench-")
}

func (r *rig) connect() error {
	for range 1000 {
		r.now += time.Millisecond
		r.step(0)
		r.step(1)
		r.supervise()
	}
	if r.ends[0].Stats().State != dataplane.Up {
		r.close()
		return errors.New("the two ends did not connect")
	}
	return nil
}

func (r *rig) close() {
	r.started.Store(-1)
	for _, end := range r.ends {
		if end != nil {
			end.Close()
		}
	}
	runtime.GOMAXPROCS(r.procs)
	_ = os.RemoveAll(r.folder) // it is only scratch
}

// help spins, as a pinned worker would: waking a thread takes as long as a round.
func (r *rig) help(q *rigQueue) {
	for done := int64(0); ; done++ {
		spinUntil(func() bool { return r.started.Load() != done })
		if r.started.Load() < 0 {
			return
		}
		q.run(r.job)
		r.finished.Add(1)
	}
}

func spinUntil(holds func() bool) {
	for spins := 1; !holds(); spins++ {
		if spins%(1<<16) == 0 {
			runtime.Gosched() // there may be more workers than cores
		}
	}
}

// together runs job for all queues at once, and returns the mean of their times.
func (r *rig) together(job func(*rigQueue)) time.Duration {
	r.job = job
	wanted := r.started.Add(1) * int64(len(r.queues)-1)
	r.queues[0].run(job)
	spinUntil(func() bool { return r.finished.Load() == wanted })
	var total time.Duration
	for _, q := range r.queues {
		total += q.took
	}
	return total / time.Duration(len(r.queues))
}

func (q *rigQueue) run(job func(*rigQueue)) {
	start := time.Now()
	job(q)
	q.took = time.Since(start)
}

// step runs an end until it has nothing to do.
func (r *rig) step(end int) time.Duration {
	return r.together(func(q *rigQueue) {
		for busy := true; busy; {
			busy, _ = q.steps[end](r.now)
		}
	})
}

func (r *rig) supervise() {
	if r.now >= r.superviseAt {
		r.superviseAt = r.now + dataplane.SuperviseEvery
		r.ends[0].Supervise(r.now)
		r.ends[1].Supervise(r.now)
	}
	for ; len(r.handshakes) > 0; r.handshakes = r.handshakes[1:] {
		r.handshakes[0]()
	}
}

// offer puts a frame on the queue of its flow, and reports whether that is full.
func (r *rig) offer(frame []byte) (full bool) {
	q := r.stage(frame)
	r.now += time.Duration(len(frame)+framing) * 8 / 10 / time.Duration(len(r.queues))
	return q.full()
}

// fill does what the NIC would, on the worker's own core.
func (q *rigQueue) fill() {
	for _, frame := range q.offered {
		q.checker.Sent(frame)
	}
	for _, frame := range q.offered {
		q.in.put(frame)
	}
	q.in.Flush()
}

func (q *rigQueue) check() {
	var frames [64][]byte
	for n := q.out.Receive(frames[:]); n > 0; n = q.out.Receive(frames[:]) {
		for _, frame := range frames[:n] {
			q.checker.Arrived(frame)
		}
	}
	q.offered, q.copies = q.offered[:0], q.copies[:0]
}
