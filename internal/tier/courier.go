package tier

import (
	"sync"
	"time"
)

// A courier makes calls to the disk in order, on a goroutine of its own, so that nothing else waits for them.
type courier struct {
	// These are the tier's thread's.
	pending    int
	progressAt time.Time // when it was last given work while idle, or has finished some
	clock      func() time.Time

	mutex          sync.Mutex
	wake           func() // nil if collect is to make the calls
	todo, finished []errand
	running        bool
	closed         bool
}

type errand struct {
	call func() error
	then func(error)
	err  error
}

// send has then called by a later collect.
func (c *courier) send(call func() error, then func(error)) {
	if c.pending == 0 {
		c.progressAt = c.clock()
	}
	c.pending++
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.todo = append(c.todo, errand{call: call, then: then})
	if !c.running && c.wake != nil {
		c.running = true
		go c.run()
	}
}

func (c *courier) run() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for len(c.todo) > 0 && !c.closed {
		e := shift(&c.todo)
		c.mutex.Unlock()
		e.err = e.call()
		c.mutex.Lock()
		c.finished = append(c.finished, e)
		if c.wake != nil && !c.closed {
			c.wake()
		}
	}
	c.running = false
}

// collect sees to one errand that is finished, and reports whether there was any.
func (c *courier) collect() bool {
	if c.pending == 0 {
		return false
	}
	if c.wake == nil {
		c.run()
	}
	c.mutex.Lock()
	if len(c.finished) == 0 {
		c.mutex.Unlock()
		return false
	}
	e := shift(&c.finished)
	c.mutex.Unlock()
	c.pending--
	c.progressAt = c.clock()
	e.then(e.err)
	return true
}

func (c *courier) isStuck() bool { return c.pending > 0 && c.clock().Sub(c.progressAt) > stuckAfter }

func (c *courier) close() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.closed = true
}

// shift takes the first of a list.
func shift[T any](list *[]T) T {
	first := (*list)[0]
	clear((*list)[:1])
	*list = (*list)[1:]
	return first
}
