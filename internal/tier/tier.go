// Package tier is a store on a disk, behind those in memory, for all the peers of a node.
//
// New bytes are gathered, flow by flow, into segments of up to 512 KiB (link.go). Once the peer has confirmed them, each
// end copies them from its own memory to a log (save.go, volume.go), under a name that is their keyed sum. So the ends
// need not agree on anything else: one that lacks a segment, or has damaged it, says so when it is asked.
//
// A few anchors of each segment, its hooks, stay in memory (index.go). When new bytes hit one, both ends recall that segment
// and those after it into fresh pages of their stores (recall.go, answer.go). From then on they are bytes like any
// others, so records and decoders know nothing of the disk. Until then, repeats cross as they are.
//
// A segment that the disk has already for the most part, for any peer, is written as a recipe that names others (recipe.go).
// No peer is told of that.
//
// Workers only ever post to a queue. One thread has all the state, and leaves the disk itself to two couriers (courier.go).
package tier

import (
	"errors"
	"time"

	"refrain"
	"refrain/internal/disk"
	"refrain/shim"
	"refrain/workers"
)

const never = time.Duration(1 << 62)

// A Config is what a Tier is made from.
type Config struct {
	Device disk.Device
	Size   int
	Kernel refrain.Kernel
	Clock  func() time.Time

	Stepped bool        // no thread is started, and Step does all the work
	Stalled func() bool // optional, and only for one that is Stepped
}

// A Tier is a node's store on a disk. Its methods, and its accounts', must be called one at a time, and never by a worker.
type Tier struct {
	config Config
	loop   *workers.Loop
	ports  []*Port
	index  *index

	// Only its thread uses the rest.
	now            time.Duration
	options        shim.Options
	indexer        *shim.Indexer
	sampler        *refrain.Sampler
	anchors        []refrain.Anchor
	reader, writer courier
	buffers        buffers
	asking         []*Account // that await answers
	reading        []*Account // that await a buffer, in turn
	runs           [32]*run   // whose segments were wanted last
	shelf
	health
}

// A slow disk holds up a start and a stop for no longer than this.
const openWithin, closeWithin = 200 * time.Millisecond, 2 * time.Second

// New returns a Tier for so many workers. Of the disk's errors it returns only disk.ErrInUse: others cost savings, and are tried again.
func New(config Config, loops []*workers.Loop) (_ *Tier, err error) {
	t := &Tier{
		config: config, reader: courier{clock: config.Clock}, writer: courier{clock: config.Clock},
		indexer: shim.NewIndexer(nil, config.Kernel), sampler: refrain.NewSampler(config.Kernel, 0),
		shelf: shelf{owners: map[ownerID]*owner{}, volumes: map[uint32]*volume{}, limit: config.Size},
	}
	if t.index, err = newIndex(config.Size); err != nil {
		return nil, err
	}
	if t.loop, err = workers.NewLoop(workers.Options{Origin: time.Now()}); err != nil {
		t.index.close()
		return nil, err
	}
	for _, loop := range loops {
		t.ports = append(t.ports, &Port{tier: t, loop: loop})
	}
	if !config.Stepped {
		t.reader.wake, t.writer.wake = t.loop.Wake, t.loop.Wake
	}
	t.list()
	t.await(&t.reader, openWithin)
	if err = t.readError; !errors.Is(err, disk.ErrInUse) {
		err = nil
	}
	if err == nil && !config.Stepped {
		err = t.loop.Start(t.step)
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

// await is for when the thread does not run.
func (t *Tier) await(c *courier, limit time.Duration) {
	for start := time.Now(); c.pending > 0 && time.Since(start) < limit && !t.isStalled(); {
		if !c.collect() {
			time.Sleep(time.Millisecond)
		}
	}
}

func (t *Tier) isStalled() bool { return t.config.Stalled != nil && t.config.Stalled() }

// Port returns a worker's.
func (t *Tier) Port(worker int) *Port { return t.ports[worker] }

// Follow tells it how the encoders sample, and whether to spare what has earned.
func (t *Tier) Follow(options shim.Options, spares bool) {
	t.loop.Do(func() { t.options, t.spares = options, spares })
}

// Step does the work of a Tier that is Stepped.
func (t *Tier) Step(now time.Duration) (busy bool, due time.Duration) {
	if !t.config.Stepped {
		return false, never
	}
	return t.step(now)
}

// HasMail reports whether the workers have left more for Step, since they cannot wake it.
func (t *Tier) HasMail() bool {
	for _, p := range t.ports {
		if t.config.Stepped && p.events.front() != nil {
			return true
		}
	}
	return false
}

func (t *Tier) step(now time.Duration) (busy bool, due time.Duration) {
	t.now, due = now, now+time.Hour
	for _, p := range t.ports {
		if e := p.events.front(); e != nil {
			t.take(e)
			p.events.pop()
			busy = true
		}
	}
	if !t.isStalled() {
		busy = t.reader.collect() || busy
		busy = t.writer.collect() || busy
	}
	t.startReads()
	due = min(due, t.repeatQuestions(), t.tendShelf(), t.buffers.trim(now))
	for _, p := range t.ports {
		due = min(due, p.deliver())
	}
	return busy, due
}

// take acts on what a worker has posted.
func (t *Tier) take(e *event) {
	if e.then != nil {
		e.then(e.obeyed)
		return
	}
	if e.kind == heard && e.message[0] == keep {
		e.link.keeps.Add(-1)
	}
	a := e.link.account
	if e.round != a.round {
		return
	}
	a.follow(e)
	switch e.kind {
	case drafted:
		a.saveDraft(e)
	case heard:
		a.hear(e)
	case hit:
		for _, i := range e.segments {
			a.takeHit(e.link, i)
		}
	case used:
		a.takeUse(e.link, e.at, e.used)
	}
}

// Close comes after the workers have stopped, and its accounts are closed. It may leave a courier behind, which then touches nothing.
func (t *Tier) Close() {
	t.loop.Stop()
	t.await(&t.writer, closeWithin/2)
	t.writeIndexes(true)
	t.await(&t.writer, closeWithin/2)
	t.reader.close()
	t.writer.close()
	t.loop.Close()
	t.index.close()
	t.config.Device.Unlock()
}
