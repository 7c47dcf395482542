package workers

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// A Step does whatever work is waiting at time now. It reports whether there was
// any, and by when it must run again even if nothing arrives.
type Step func(now time.Duration) (busy bool, due time.Duration)

// Options say where and how a Loop runs.
type Options struct {
	Origin time.Time // the zero of the time that the step is given
	Files  []int     // descriptors that end a sleep by becoming readable
	Pinned bool
	Yields bool          // its thread has a low priority
	CPU    int           // the processor, if Pinned
	Spin   time.Duration // how long to keep stepping after the last work before sleeping
}

// A Loop runs a Step on a thread of its own, and sleeps while there is no work.
type Loop struct {
	options      Options
	bell         *bell
	callers      sync.Mutex // held around Start, Do and Stop; never by the loop
	running      bool
	stopped      chan struct{}
	done         chan struct{} // has room, so the loop never waits
	quit         bool
	ignoresFiles bool
	busy         time.Duration

	_      [64]byte
	asleep atomic.Bool
	job    atomic.Pointer[func()]
	_      [64]byte
}

// NewLoop returns a loop that is ready to Start.
func NewLoop(options Options) (*Loop, error) {
	bell, err := newBell(options.Files)
	if err != nil {
		return nil, fmt.Errorf("make a worker's wake-up signal: %w", err)
	}
	return &Loop{options: options, bell: bell, stopped: make(chan struct{}), done: make(chan struct{}, 1)}, nil
}

// Start runs step again and again until Stop. A loop starts once.
func (l *Loop) Start(step Step) error {
	l.callers.Lock()
	defer l.callers.Unlock()
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread's settings die with it
		defer close(l.stopped)
		err := prepareThread(l.options)
		started <- err
		if err == nil {
			l.run(step)
		}
	}()
	err := <-started
	l.running = err == nil
	return err
}

func (l *Loop) run(step Step) {
	now := time.Since(l.options.Origin)
	for lastWork := now; !l.quit; {
		if job := l.job.Load(); job != nil {
			(*job)()
			l.job.Store(nil)
			l.done <- struct{}{}
			continue
		}
		// Announce sleep, then look once more: a producer publishes, then reads the announcement.
		sleepAnnounced := l.asleep.Load()
		l.ignoresFiles = false
		busy, due := step(now)
		start := now
		now = time.Since(l.options.Origin)
		switch {
		case busy:
			l.busy += now - start
			lastWork = now
			if sleepAnnounced {
				l.asleep.Store(false)
			}
		case sleepAnnounced:
			if due > now && l.job.Load() == nil {
				l.bell.wait(due-now, !l.ignoresFiles)
				now = time.Since(l.options.Origin)
			}
			l.asleep.Store(false)
		case now-lastWork >= l.options.Spin:
			l.asleep.Store(true)
		}
	}
}

// IgnoreFiles is for a step that has left input unread on purpose: the sleep after
// it does not end when a file is readable.
func (l *Loop) IgnoreFiles() { l.ignoresFiles = true }

// Watch replaces Options.Files. Call it from the step, or within Do.
func (l *Loop) Watch(files []int) { l.bell.watch(files) }

// Wake makes the loop step again. A producer calls it after publishing work.
func (l *Loop) Wake() {
	if l.asleep.Load() && l.asleep.CompareAndSwap(true, false) {
		l.bell.ring()
	}
}

// Do runs job on the loop's thread between two steps and waits for it. If the
// loop is not running, Do runs it directly.
func (l *Loop) Do(job func()) {
	l.callers.Lock()
	defer l.callers.Unlock()
	l.do(job)
}

func (l *Loop) do(job func()) {
	if !l.running {
		job()
		return
	}
	l.job.Store(&job)
	l.Wake()
	<-l.done
}

// Busy returns the time spent in steps that found work. Call it within Do.
func (l *Loop) Busy() time.Duration { return l.busy }

// Stop ends the loop after its current step.
func (l *Loop) Stop() {
	l.callers.Lock()
	defer l.callers.Unlock()
	if l.running {
		l.do(func() { l.quit = true })
		<-l.stopped
		l.running = false
	}
}

// Close frees a stopped loop. Nothing may Wake it afterwards.
func (l *Loop) Close() { l.bell.close() }
