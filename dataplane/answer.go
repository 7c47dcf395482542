package dataplane

import (
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/tcp"
)

// Three stages answer for hosts. From the LAN to the link, they are the object cache's edge, the labels and custody.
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
	if w.custody != nil {
		worked, next := w.stepCustody()
		busy, due = busy || worked, min(due, next)
	}
	return busy, due
}

// answerLAN returns those of an input's frames that go on to the link.
func (w *worker) answerLAN(in *input, frames [][]byte) [][]byte {
	fromLabels := w.labels != nil && in == &w.labels.own
	if w.edge != nil && in != &w.edge.own && !fromLabels {
		frames = w.edge.FromLAN(w.now, frames)
	}
	if w.labels != nil && !fromLabels {
		frames = passing(w.now, frames, w.labels.FromLAN)
	}
	if w.custody != nil && !w.custody.Idle() {
		frames = passing(w.now, frames, w.custody.FromLAN)
	}
	return frames
}

// answerer returns the worker that must see a frame, if it matters which does.
func (w *worker) answerer(frame []byte, layout *packet.Layout, fromServer bool) (owner int, ok bool) {
	switch {
	case layout.Protocol == packet.TCP && layout.HasPorts():
		client, server := layout.Endpoints(frame)
		if fromServer {
			client, server = server, client
		}
		owner = w.ownerOfConnection(client, server)
		ok = w.custody != nil || w.edge != nil && w.edge.cache.ports.Has(server.Port())
	case (w.custody != nil || w.edge != nil) && layout.Protocol != packet.UDP:
		var complaint tcp.TooBig
		complaint, ok = tcp.ParseTooBig(frame)
		owner = w.ownerOfConnection(complaint.From, complaint.To)
	}
	if labels := w.end.labels; labels != nil {
		return labelWorker, ok || labels.Concerns(frame)
	}
	return owner, ok
}

// ownerOfConnection gives the same worker for its two ends in either order.
func (w *worker) ownerOfConnection(a, b netip.AddrPort) int {
	word := func(end netip.AddrPort) uint64 {
		address := end.Addr().As16()
		return uint64(end.Port())<<16 | uint64(address[14])<<8 | uint64(address[15])
	}
	place, _ := bits.Mul64((word(a)+word(b))*0x9e3779b97f4a7c15, uint64(len(w.end.workers)))
	return int(place)
}

// passesToLAN reports whether a frame from the WAN goes on to the LAN now, by this worker.
func (w *worker) passesToLAN(frame []byte, marked bool) bool {
	if w.byServer != nil {
		var layout packet.Layout // w.layout is the datagram's
		layout.Parse(frame)
		if owner, ok := w.answerer(frame, &layout, true); ok && owner != w.id {
			if !steer(w.byServer[owner], frame, marked) {
				w.counters.Drops[LANFull]++
			}
			return false
		}
	}
	return w.passesCustody(frame, marked) && w.passesLabels(frame) && w.passesEdge(frame)
}

// steer sends a frame with one more byte, which says whether it is marked.
func steer(to Sender, frame []byte, marked bool) bool {
	buffer := to.Buffer()
	if len(buffer) <= len(frame) {
		return false
	}
	buffer[copy(buffer, frame)] = 0
	if marked {
		buffer[len(frame)] = protocol.Accelerated
	}
	to.Send(len(frame) + 1)
	return true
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
	return w.ownLANFits(n)
}

func (w *worker) ownLANFits(n int) bool {
	return w.lan.Fits(n) && (w.labels == nil || w.labels.toLAN.Fits(n))
}

// passing returns the frames that a stage lets go on.
func passing(now time.Duration, frames [][]byte, passes func(time.Duration, []byte) bool) [][]byte {
	return slices.DeleteFunc(frames, func(frame []byte) bool { return !passes(now, frame) })
}

// receiveSteered takes frames from the WAN that other workers have passed on.
func (w *worker) receiveSteered(in *input) (busy bool) {
	if !w.ownLANFits(batchSize) {
		w.blocked = true
		return false
	}
	frames := in.frames[:in.Receive(in.frames[:])]
	for _, frame := range frames {
		frame, mark := frame[:len(frame)-1], frame[len(frame)-1]
		if w.passesCustody(frame, mark == protocol.Accelerated) && w.passesLabels(frame) {
			w.deliverByEdge(frame)
		}
	}
	return len(frames) > 0
}

func (w *worker) deliverByEdge(frame []byte) {
	if w.passesEdge(frame) && send(w.lan, frame) {
		w.countToLAN(frame, 0)
	}
}
