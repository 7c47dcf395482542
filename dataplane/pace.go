package dataplane

import (
	"time"

	"refrain/internal/queue"
	"refrain/internal/rate"
)

// Frames wait in the worker's queue while the link is down, or paced by wan-rate.

const (
	// holdFor is how long a frame waits for the link to come up.
	holdFor = time.Second
	// queuePoll is how often a queue is tried that has frames and holds them back.
	queuePoll = 2 * time.Millisecond
)

var schemes = map[string]queue.Scheme{"gop": queue.ByGOP, "priority": queue.ByPriority, "packet": queue.ByPacket}

func (w *worker) configureQueue() {
	if !w.findsRate() {
		w.rate = w.settings.WANRate
	} else if w.rate == 0 {
		w.rate = rate.First // until this step ends
	}
	w.queue.Configure(queue.Options{Rate: w.rate, Scheme: schemes[w.settings.Discard], Exempt: w.settings.Bypasses})
}

func (w *worker) enqueue(frames [][]byte) {
	down := !w.carrier.up()
	for _, frame := range frames {
		if down && (w.queue.Full() || w.end.config.Probe.DropWhileDown) {
			w.counters.Drops[PeerDown]++
		} else {
			w.queue.Push(w.now, frame)
		}
	}
}

// serveQueue sends up to most frames, for as long as the link has time for them.
func (w *worker) serveQueue(most int) (busy bool) {
	switch {
	case w.queue.Len() == 0:
		return false
	case !w.carrier.up():
		w.counters.Drops[PeerDown] += uint64(w.queue.Expire(w.now - holdFor))
		return false
	case !w.carrier.fits():
		w.blocked = true
		return false
	}
	for sent := 0; sent < most && !w.linkBusy(); sent++ {
		w.popped[0] = w.queue.Pop(w.now)
		if w.popped[0] == nil {
			break
		}
		w.sendsMarked = w.queue.WasMarked()
		w.queue.Charge(w.carrier.send(w.popped[:]))
		w.sendsMarked = false
		busy = true
	}
	return busy
}

func (w *worker) linkBusy() bool { return w.rate > 0 && w.end.link.pacer.Free() > w.now }

func (w *worker) queueDue() time.Duration {
	switch {
	case w.linkBusy():
		return w.end.link.pacer.Free()
	case w.queue.Len() == 0:
		return never
	case w.carrier.up():
		return w.now + queuePoll
	}
	return w.now + holdFor/10
}

// transmit sends the first n bytes of the WAN's buffer, and charges the pacer with them.
func (w *worker) transmit(n int) {
	w.wan.Send(n)
	w.counters.WANOut.add(n)
	if w.rate > 0 {
		w.end.link.pacer.Charge(w.now, n, w.rate)
	}
}
