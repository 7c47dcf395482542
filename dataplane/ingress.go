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
	roster   *roster
	services *services

	placement    placement
	destinations finder
	unrouted     uint64 // frames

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
		switch slot := g.destinations.slotOf(bytes); {
		case peer.MayLoop(f) && g.roster.sole != nil && g.roster.sole.link.Looped(f):
		case slot == noSlot:
			g.unrouted++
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
			if g.relays == nil || !g.steer(f, slot) {
				kept++
			}
		}
	}
	return g.frames[:kept]
}

// nextRun returns how many of the first frames are for one peer, and that. It is nil for one that has just gone.
func (g *ingress) nextRun(frames []packet.Frame) (_ *remote, n int) {
	slot, bytes := g.destinations.slotOf(frames[0].Bytes), 0
	for ; n < len(frames) && g.destinations.slotOf(frames[n].Bytes) == slot; n++ {
		bytes += len(frames[n].Bytes)
	}
	if slot == noSlot || g.roster.at(slot) == nil {
		g.unrouted += uint64(n)
		return nil, n
	}
	x := g.roster.at(slot)
	x.lanIn.merge(Traffic{uint64(n), uint64(bytes)})
	return x, n
}

// steer reports whether the frame has gone to another worker.
func (g *ingress) steer(f *packet.Frame, slot int) bool {
	owner := g.ownerOf(f, slot)
	if owner != g.id {
		send(g.relays[owner], f.Bytes) // hasRoom has seen to that
	}
	return owner != g.id
}

func (g *ingress) ownerOf(f *packet.Frame, slot int) int {
	if slot != 0 {
		return g.placement.of(slot)
	}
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
