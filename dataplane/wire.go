package dataplane

import (
	"time"

	"refrain/internal/flows"
	"refrain/internal/packet"
	"refrain/internal/queue"
	"refrain/internal/rate"
)

// A bridge is what a node without peers has in their place.
type bridge struct {
	pacer   rate.Pacer
	now     time.Duration
	down    bool // a port has no link
	upSince time.Duration
}

// apply lets every frame cross: a bump in the wire hides no station from the other side.
// Nor does it get the acknowledgements by which a rate is found.
func (b *bridge) apply(s *Settings) {
	s.MACLearning = false
	s.WANRate = max(s.WANRate, 0)
}

func (b *bridge) supervise(now time.Duration) {
	b.now = now
	if b.down {
		b.upSince = now
	}
}

func (b *bridge) report(s *Stats) {
	s.Bridge = true
	s.State, s.UpFor = Up, b.now-b.upSince
	if b.down {
		s.State = NoLink
	}
}

// A wire is a worker's share of a bridge. It copies frames between the two ports as they are.
type wire struct {
	step   *step
	config *Config
	shaper *queue.Shaper
	memory *queue.Memory
	egress *egress
	out    Sender
	flows  flows.Counter
}

func newWire(s *step, config *Config, pacer *rate.Pacer, lan *egress) (_ *wire, err error) {
	w := &wire{step: s, config: config, egress: lan}
	if w.memory, err = queue.NewMemory(queue.LinkMemory, config.LAN.MaxFrame); err != nil {
		return nil, err
	}
	w.shaper = queue.NewShaper(w, pacer, w.memory, nil)
	return w, nil
}

func (w *wire) receive(inputs []*input) {
	for _, in := range inputs {
		if !w.egress.fits(batchSize) {
			w.step.blocked = true
			return
		}
		received := in.take(batchSize)
		w.step.counters.WANIn.addAll(received)
		for _, bytes := range received {
			w.deliver(bytes)
			w.step.busy = true
		}
	}
}

func (w *wire) deliver(bytes []byte) {
	f := w.egress.describe(bytes, len(bytes), false)
	if w.config.WAN.Offloaded {
		f.FinishChecksum(bytes)
	}
	if len(bytes) > w.config.LAN.MaxFrame {
		w.step.counters.Drops[TooLongForLAN]++
	} else if w.egress.passes(nil, f) && !w.egress.lan.sendCopy(f) {
		w.step.counters.Drops[LANFull]++
	}
}

func (w *wire) Up() bool   { return true }
func (w *wire) Fits() bool { return w.out.Fits(batchSize) }

func (w *wire) Send(frames []packet.Frame) {
	s := w.step
	for i := range frames {
		f := &frames[i]
		size := len(f.Bytes)
		if size == 0 || size > w.config.WAN.MaxFrame || !send(w.out, f.Bytes) {
			s.counters.Drops[TooLong]++
			f.Cost = 0
			continue
		}
		f.Cost = size
		w.flows.Add(s.now, f, size, size)
		s.counters.WANOut.add(size)
		w.shaper.Charge(s.now, size)
	}
}
