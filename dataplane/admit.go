package dataplane

import "math/bits"

// admit counts a batch from the LAN port, drops what must not cross, and passes on what
// belongs to other workers. It returns the frames that are for this one to send.
func (w *worker) admit(frames [][]byte) [][]byte {
	w.counters.LANIn.addAll(frames)
	frames = w.carrier.screen(frames)
	lan, kept := &w.end.config.LAN, frames[:0]
	parses := lan.Offloaded || w.byFlow != nil
	var crossing []byte // the frame before, unless it was local
	for _, frame := range frames {
		switch {
		case len(frame) > lan.MaxFrame:
			w.counters.Drops[TooLong]++
		case w.settings.MACLearning && !sameStations(frame, crossing) && w.end.stations.staysLocal(frame, w.now):
			w.counters.Drops[LocalStation]++
			crossing = nil
		default:
			crossing = frame
			if !parses || w.finishAndSteer(frame) {
				kept = append(kept, frame)
			}
		}
	}
	return kept
}

// finishAndSteer reports whether the frame stays with this worker.
func (w *worker) finishAndSteer(frame []byte) bool {
	w.layout.Parse(frame)
	if w.end.config.LAN.Offloaded {
		w.layout.FinishChecksum(frame)
	}
	if w.byFlow == nil {
		return true
	}
	owner := w.ownerOf(frame)
	if owner != w.id {
		send(w.byFlow[owner], frame) // canSteer has seen to the room
	}
	return owner == w.id
}

// ownerOf returns the worker for the frame that w.layout describes.
func (w *worker) ownerOf(frame []byte) int {
	if w.answers {
		for _, fromServer := range [...]bool{false, true} { // the second must be seen to be forged
			if owner, ok := w.answerer(frame, &w.layout, fromServer); ok {
				return owner
			}
		}
	}
	if !w.spreads {
		return w.id
	}
	owner, _ := bits.Mul64(w.layout.OrderHash(frame), uint64(len(w.byFlow)))
	return int(owner)
}

func (w *worker) canSteer() bool {
	for _, to := range w.byFlow {
		if to != nil && !to.Fits(batchSize) {
			return false
		}
	}
	return true
}
