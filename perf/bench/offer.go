package bench

import (
	"slices"
	"time"

	"refrain/internal/packet"
)

const (
	ringFrames = 2048
	// timeSlice is how far the senders' clocks run before the receivers catch up. What they send in it fits the rings between.
	timeSlice = 100 * time.Microsecond
)

// A nicRing holds ringFrames frames, whatever their size.
type nicRing struct {
	ring
	waiting int
}

func (n *nicRing) Receive(frames [][]byte) int {
	count := n.ring.Receive(frames)
	n.waiting -= count
	return count
}

func (n *nicRing) Backlog() float64 { return float64(n.waiting) / ringFrames }

// arrivals are the frames of one queue that come at a set rate, and the clock of its sending worker.
type arrivals struct {
	times   []time.Duration // of rigQueue.offered
	clock   time.Duration
	worked  time.Duration
	dropped uint64
	longest int // backlog
}

// A pace is how fast frames arrive. The zero pace is as fast as they are taken.
type pace struct {
	rate float64 // in bits a second
	// share, if set, makes the rate follow the speed of AES-GCM, so that a machine which drifts keeps the same load.
	share  float64
	recent [9]float64 // speeds of AES-GCM
	rounds int
	clock  float64 // nanoseconds
}

// follow takes the time that sealing a round's frames has taken.
func (p *pace) follow(frameBytes int, sealing time.Duration) {
	if p.share == 0 || frameBytes == 0 {
		return
	}
	p.recent[p.rounds%len(p.recent)] = 8 * float64(frameBytes) / sealing.Seconds()
	p.rounds++
	speeds := slices.Sorted(slices.Values(p.recent[:min(p.rounds, len(p.recent))]))
	p.rate = p.share * speeds[len(speeds)/2] // the median, since one interruption must not lighten the load
}

// offerAt is offer for frames that come at a pace. It reports whether the time slice is over.
func (r *rig) offerAt(frame []byte, p *pace) (over bool) {
	q := r.stage(frame)
	p.clock += 8e9 * float64(len(frame)+framing) / p.rate
	at := time.Duration(p.clock)
	q.times = append(q.times, at)
	if at < r.now+timeSlice && !q.full() {
		return false
	}
	r.now = max(r.now, at)
	return true
}

// serve runs the sending worker until its clock has passed end and all that was offered has arrived.
func (q *rigQueue) serve(end time.Duration) {
	watch := startStopwatch()
	defer watch.stop()
	for next := 0; ; {
		for ; next < len(q.times) && q.times[next] <= q.clock; next++ {
			q.arrive(q.offered[next])
		}
		q.in.Flush()
		if q.clock >= end && next == len(q.times) {
			q.times = q.times[:0]
			return
		}
		busy := false
		took := watch.time(func() { busy, _ = q.steps[0](end) })
		q.clock += took
		switch {
		case busy:
			q.worked += took
		case next < len(q.times):
			q.clock = max(q.clock, q.times[next])
		default:
			q.clock = max(q.clock, end)
		}
	}
}

func (q *rigQueue) arrive(frame []byte) {
	if q.in.waiting == ringFrames {
		q.dropped++
		return
	}
	q.checker.Sent(frame)
	q.in.put(frame)
	q.longest = max(q.longest, q.in.waiting)
}

func (n *nicRing) put(frame []byte) {
	n.Send(copy(n.Buffer(), frame))
	n.waiting++
}

// stage keeps a frame for the next round, on the queue of its flow.
func (r *rig) stage(frame []byte) *rigQueue {
	var layout packet.Layout
	layout.Parse(frame)
	source, destination := layout.Ports(frame)
	q := r.queues[int(source+destination)%len(r.queues)]
	q.copies = append(q.copies, frame...)
	q.offered = append(q.offered, q.copies[len(q.copies)-len(frame):])
	return q
}

func (q *rigQueue) full() bool {
	return len(q.copies)+16*len(q.offered) > (roundFrames-1)*longestFrame
}
