package dataplane

import (
	"math/bits"

	"refrain/internal/packet"
	"refrain/internal/peer"
)

// ingress is the first stage from the LAN. It describes each frame, once for all stages.
type ingress struct {
	step     *step
	id       int
	port     *Port
	stations *stations
	links    []*peer.Link
	services *services

	destinations addressFilter

	inputs  []*input
	relays  []Sender // to the other workers; nil if every frame stays
	spreads bool     // they take all flows, for want of queues, and not only the services'

	frames [batchSize]packet.Frame
}

func (g *ingress) hasRoom(in *input) bool { return in.relayed || allFit(g.relays, batchSize) }

// admit counts a batch from the port, drops what must not cross, and passes on what
// belongs to other workers. It returns the frames that are for this one to send.
func (g *ingress) admit(in *input, received [][]byte) []packet.Frame {
	if in.relayed {
		for i, bytes := range received {
			g.frames[i].Parse(bytes)
		}
		return g.frames[:len(received)]
	}
	counters, kept := &g.step.counters, 0
	counters.LANIn.addAll(received)
	var crossing []byte // the frame before, unless it was local
	for _, bytes := range received {
		f := &g.frames[kept]
		f.Parse(bytes)
		switch {
		case peer.MayLoop(f) && g.looped(f):
		case g.destinations.refuses(bytes):
		case len(bytes) > g.port.MaxFrame:
			counters.Drops[TooLong]++
		case g.step.settings.MACLearning && !sameStations(bytes, crossing) && g.stations.staysLocal(bytes, g.step.now):
			counters.Drops[LocalStation]++
			crossing = nil
		default:
			crossing = bytes
			if g.port.Offloaded {
				f.FinishChecksum(bytes)
			}
			if g.relays == nil || !g.steer(f) {
				kept++
			}
		}
	}
	return g.frames[:kept]
}

func (g *ingress) looped(f *packet.Frame) bool {
	for _, link := range g.links {
		if link.Looped(f) {
			return true
		}
	}
	return false
}

// steer reports whether the frame has gone to another worker.
func (g *ingress) steer(f *packet.Frame) bool {
	owner := g.ownerOf(f)
	if owner != g.id {
		send(g.relays[owner], f.Bytes) // hasRoom has seen to that
	}
	return owner != g.id
}

func (g *ingress) ownerOf(f *packet.Frame) int {
	if g.services.any() {
		for _, fromServer := range [...]bool{false, true} { // the second must be seen to be forged
			if owner, ok := g.services.ownerOf(f, fromServer); ok {
				return owner
			}
		}
	}
	if !g.spreads {
		return g.id
	}
	owner, _ := bits.Mul64(f.Order(), uint64(len(g.relays)))
	return int(owner)
}
