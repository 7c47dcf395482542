package dataplane

import (
	"slices"

	"refrain/internal/peer"
	"refrain/internal/tunnel"
	"refrain/workers"
)

// outputs are all that a worker must flush, and what it sends for others.
type outputs struct {
	senders  []Sender
	handoffs []handoff
}

// A handoff is sending the frames of a worker that has no queue of its own on a port.
type handoff struct {
	from *input
	to   Sender
	side side
}

type side uint8

const (
	toLAN side = iota
	toWAN
	toStandby
)

func (o *outputs) flush() (unfinished bool) {
	for _, sender := range o.senders {
		unfinished = sender.Flush() || unfinished
	}
	return unfinished
}

func (o *outputs) runHandoffs(s *step, onStandby bool) {
	for _, h := range o.handoffs {
		switch {
		case h.to.Fits(batchSize):
			for _, frame := range h.from.take(batchSize) {
				send(h.to, frame)
				s.busy = true
			}
		case onStandby && h.side == toWAN: // a dead port must not hold up the standby
			h.abandon(&s.counters)
		default:
			s.blocked = true
		}
	}
}

func (h handoff) abandon(counters *Counters) {
	if h.side == toLAN {
		counters.Drops[LANFull] += h.from.discard()
	} else {
		counters.Rejects[NotSent] += h.from.discard()
	}
}

// connect gives each worker its queues, and adds relays wherever a frame may arrive
// at one worker and belong to another. No worker may be running.
func (e *End) connect() {
	for _, w := range e.workers {
		e.takeQueues(w)
	}
	config := &e.config
	for _, w := range e.workers {
		e.connectInputs(w)
		w.egress.lan.port = e.connectOutput(w, &config.LAN, toLAN, tunnel.MaxFrames, config.LAN.MaxFrame)
		if w.wire != nil {
			w.wire.out = e.connectOutput(w, &config.WAN, toWAN, batchSize, config.WAN.MaxFrame)
			continue
		}
		w.wan = e.connectOutput(w, &config.WAN, toWAN, peer.BatchDatagrams, peer.MaxFrame)
		w.standby = e.connectOutput(w, &config.Standby, toStandby, peer.BatchDatagrams, peer.MaxFrame)
		for x := range w.roster.all {
			x.link.Connect(w.wan, w.standby)
		}
	}
}

func (e *End) takeQueues(w *worker) {
	config, count := &e.config, len(e.workers)
	var files []int
	take := func(port *Port) (inputs []*input) {
		for q := w.id; q < len(port.Receivers); q += count {
			in := &input{Receiver: port.Receivers[q], standby: port == &config.Standby}
			in.gauge, _ = in.Receiver.(backlogged)
			in.midway, _ = in.Receiver.(midway)
			if file, ok := in.Receiver.(interface{ File() int }); ok {
				files = append(files, file.File())
				in.costly = in.standby
			}
			inputs = append(inputs, in)
		}
		return inputs
	}
	w.ingress.inputs, w.ingress.relays = take(&config.LAN), nil
	w.demux.inputs, w.demux.relays = append(take(&config.WAN), take(&config.Standby)...), make([]Sender, count)
	w.services.inputs, w.services.relays = nil, nil
	w.outputs = outputs{}
	w.loop.Watch(files)
}

// newRelay returns both ends of a ring that holds so many frames twice over.
func newRelay(from, to *worker, frames, limit int) (relay, *input) {
	r := relay{workers.NewRing(max(relaySize, 2*frames*limit), limit), to.loop}
	from.outputs.senders = append(from.outputs.senders, r)
	return r, &input{Receiver: r, relayed: true}
}

func (e *End) connectInputs(w *worker) {
	config, count := &e.config, len(e.workers)
	queues, sharesServices := len(config.LAN.Receivers), w.services.any() && count > 1
	w.ingress.spreads = queues < count
	w.overload.steers = w.id < queues && (w.ingress.spreads || sharesServices || e.hub != nil && count > 1)
	if w.overload.steers {
		w.ingress.relays = make([]Sender, count)
	}
	if sharesServices {
		w.services.relays = make([]Sender, count)
	}
	hearsLanes := w.wire == nil && w.id < max(len(config.WAN.Receivers), len(config.Standby.Receivers))
	for _, other := range e.workers {
		if other != w && w.overload.steers {
			out, in := newRelay(w, other, batchSize, config.LAN.MaxFrame)
			w.ingress.relays[other.id], in.gauge = out, steeredBacklog{out, &w.overload}
			other.ingress.inputs = append(other.ingress.inputs, in)
		}
		if other != w && sharesServices {
			out, in := newRelay(w, other, tunnel.MaxFrames, config.LAN.MaxFrame+1)
			w.services.relays[other.id] = out
			other.services.inputs = append(other.services.inputs, in)
		}
		if other != w && hearsLanes {
			out, in := newRelay(w, other, batchSize, peer.MaxFrame)
			w.demux.relays[other.id], in.gauge = out, out
			other.demux.inputs = append(other.demux.inputs, in)
		}
	}
}

// connectOutput returns nil for a port without queues.
func (e *End) connectOutput(w *worker, port *Port, side side, frames, limit int) Sender {
	if len(port.Senders) == 0 {
		return nil
	}
	if w.id < len(port.Senders) {
		w.outputs.senders = append(w.outputs.senders, port.Senders[w.id])
		return port.Senders[w.id]
	}
	other := e.workers[w.id%len(port.Senders)]
	out, in := newRelay(w, other, frames, limit)
	other.outputs.handoffs = append(other.outputs.handoffs, handoff{in, port.Senders[other.id], side})
	return out
}

// rewire moves running workers to other queues. The WAN may have none if there is a
// standby. The caller holds e.control, and may close the old queues afterwards.
func (e *End) rewire(lan, wan Port) {
	whileParked(e.workers, func() {
		e.emptyRelays()
		lan.MaxFrame, wan.MaxFrame = e.config.LAN.MaxFrame, e.config.WAN.MaxFrame
		e.closedLAN.inherit(e.config.LAN, lan)
		e.closedWAN.inherit(e.config.WAN, wan)
		e.config.LAN, e.config.WAN = lan, wan
		e.connect()
	})
}

// whileParked runs job while all the workers are between two steps.
func whileParked(all []*worker, job func()) {
	if len(all) == 0 {
		job()
		return
	}
	all[0].loop.Do(func() { whileParked(all[1:], job) })
}

// emptyRelays passes on what is between the workers, and counts what no port will take.
func (e *End) emptyRelays() {
	for _, w := range e.workers {
		for _, in := range slices.Concat(w.ingress.inputs, w.demux.inputs) {
			if !in.relayed {
				in.Receiver, in.midway = noFrames{}, nil
			}
		}
	}
	for busy := true; busy; {
		busy = false
		for _, w := range e.workers {
			worked, _ := w.run(w.step.now)
			busy = busy || worked
		}
	}
	for _, w := range e.workers {
		counters := &w.step.counters
		for _, in := range w.ingress.inputs {
			counters.Drops[LANOverflow] += in.discard()
		}
		for _, in := range w.services.inputs {
			counters.Drops[LANFull] += in.discard()
		}
		for _, in := range w.demux.inputs {
			counters.Rejects[WANOverflow] += in.discard()
		}
		for _, h := range w.outputs.handoffs {
			h.abandon(counters)
		}
	}
}

type noFrames struct{}

func (noFrames) Receive([][]byte) int { return 0 }
