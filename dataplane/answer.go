package dataplane

import (
	"time"

	"refrain/internal/packet"
)

// Two stages answer for hosts: the object cache's edge, which is nearer to the LAN, and the labels.
// This file joins them, and brings both directions of a connection to one worker.

func (w *worker) stepAnswers(most int) (busy bool, due time.Duration) {
	due = never
	for _, in := range w.edgeInputs {
		busy = w.receiveSteered(in) || busy
	}
	if w.labels != nil {
		busy = w.drainLabels() || busy
	}
	if w.edge != nil {
		worked, next := w.stepEdge(most)
		busy, due = busy || worked, next
	}
	if w.labels != nil {
		worked, next := w.stepLabels(most)
		busy, due = busy || worked, min(due, next)
	}
	return busy, due
}

// answerLAN returns those of an input's frames that go on to the link.
func (w *worker) answerLAN(in *input, frames [][]byte) [][]byte {
	if w.labels != nil && in == &w.labels.own {
		return frames
	}
	if w.edge != nil && in != &w.edge.own {
		frames = w.edge.FromLAN(w.now, frames)
	}
	if w.labels != nil {
		frames = w.labels.fromLAN(w.now, frames)
	}
	return frames
}

// answerer returns the worker that must see a frame, if it matters which does.
func (w *worker) answerer(frame []byte, layout *packet.Layout, fromServer bool) (owner int, ok bool) {
	if w.edge != nil {
		owner, ok = w.edgeOwner(frame, layout, fromServer)
	}
	if labels := w.end.labels; labels != nil {
		return labelWorker, ok || labels.Concerns(frame)
	}
	return owner, ok
}

// passesToLAN reports whether a frame from the WAN goes on to the LAN now, by this worker.
func (w *worker) passesToLAN(frame []byte) bool {
	if w.byServer != nil {
		var layout packet.Layout // w.layout is the datagram's
		layout.Parse(frame)
		if owner, ok := w.answerer(frame, &layout, true); ok && owner != w.id {
			if !send(w.byServer[owner], frame) {
				w.counters.Drops[LANFull]++
			}
			return false
		}
	}
	return w.passesLabels(frame) && w.passesEdge(frame)
}

func (w *worker) passesLabels(frame []byte) bool {
	return w.labels == nil || w.labels.FromWAN(w.now, frame)
}

func (w *worker) passesEdge(frame []byte) bool { return w.edge == nil || w.edge.FromWAN(w.now, frame) }

// lanFits reports whether n frames from the WAN have somewhere to go.
func (w *worker) lanFits(n int) bool {
	for _, to := range w.byServer {
		if to != nil && !to.Fits(n) {
			return false
		}
	}
	return w.lan.Fits(n) && (w.labels == nil || w.labels.toLAN.Fits(n))
}

// receiveSteered takes frames from the WAN that other workers have passed on.
func (w *worker) receiveSteered(in *input) (busy bool) {
	if !w.lan.Fits(batchSize) || w.labels != nil && !w.labels.toLAN.Fits(batchSize) {
		w.blocked = true
		return false
	}
	frames := in.frames[:in.Receive(in.frames[:])]
	for _, frame := range frames {
		if w.passesLabels(frame) {
			w.deliverByEdge(frame)
		}
	}
	return len(frames) > 0
}

func (w *worker) deliverByEdge(frame []byte) {
	if w.passesEdge(frame) && send(w.lan, frame) {
		w.counters.LANOut.add(len(frame))
	}
}
