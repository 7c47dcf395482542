package dataplane

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/queue"
	"refrain/internal/rate"
	"refrain/shim"
)

const queueSize = 8 << 20

// A link is all that leads to the other side: the queues before it, its pacer, and its transport.
type link struct {
	transport
	pacer  rate.Pacer
	memory []*mem.Region // of each worker's queue
}

// A transport is a tunnel to a peer, or a plain wire. It is called under End.control.
type transport interface {
	// join returns a worker's share of it.
	join(*worker) carrier
	// shape says what the workers' wiring must allow for.
	shape() wanShape
	up() bool
	apply(*Settings)
	supervise(now time.Duration)
	// report adds what does not belong to any one worker.
	report(*Stats)
	close()
}

// wanShape is what a transport sends and receives on the WAN.
type wanShape struct {
	maxFrame int
	batch    int  // frames that one batch from the LAN can become
	byLane   bool // a frame may arrive at another worker than its own
}

// A carrier is one worker's share of a transport. It is called on that worker's thread.
type carrier interface {
	// receive takes a batch from each WAN input, and passes its frames to the LAN port.
	receive() (busy bool)
	// screen drops from a batch what the link must never carry.
	screen(frames [][]byte) (kept [][]byte)
	up() bool
	// plan returns the most frames for the next send. At zero, the LAN is not even read.
	plan() (frames int)
	// fits reports whether the WAN port has room for the next send.
	fits() bool
	// send returns what the frames cost the link, in bytes.
	send(frames [][]byte) (cost int)
	// tick ends a step, and returns when the next is due. Hold says that the link is busy.
	tick(hold bool) (due time.Duration)
	// flush sends at once what tick is holding back.
	flush()

	configure()
	report(*Stats)
	appendFlows([]shim.Flow) []shim.Flow
}

func (l *link) addQueue(maxFrame int) (*queue.Queue, error) {
	memory, err := mem.Map(queueSize)
	if err != nil {
		return nil, err
	}
	l.memory = append(l.memory, memory)
	return queue.New(memory.Bytes, maxFrame), nil
}

func (l *link) close() {
	for _, memory := range l.memory {
		memory.Free()
	}
	l.memory = nil
	l.transport.close()
}
