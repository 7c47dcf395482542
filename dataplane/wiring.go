package dataplane

import (
	"refrain/internal/tunnel"
	"refrain/workers"
)

// wiring is a worker's share of the ports' queues, and its relays to the other workers.
type wiring struct {
	lanInputs, wanInputs []*input
	lan, wanPort         Sender
	standby              Sender   // nil if there is none
	wan                  Sender   // wanPort or standby
	byFlow, byLane       []Sender // relays
	spreads              bool     // byFlow takes all flows, for want of queues, and not only the edge's
	byServer             []Sender // relays to the edges of other workers, from the WAN
	edgeInputs           []*input
	handoffs             []handoff
	outputs              []Sender // all that need flushing
}

// A handoff is sending the frames of a worker that has no queue of its own on a port.
type handoff struct {
	from *input
	to   Sender
	port *Port
}

// connect gives each worker its queues, and adds relays wherever a frame may arrive
// at one worker and belong to another. No worker may be running.
func (e *End) connect() {
	for _, w := range e.workers {
		w.takeQueues()
	}
	config, wan := &e.config, e.link.shape()
	for _, w := range e.workers {
		w.connectInputs(wan)
		w.lan = w.connectOutput(&config.LAN, tunnel.MaxRecords, config.LAN.MaxFrame)
		w.wanPort = w.connectOutput(&config.WAN, wan.batch, wan.maxFrame)
		w.standby = w.connectOutput(&config.Standby, wan.batch, wan.maxFrame)
		w.chooseWAN()
	}
}

func (w *worker) chooseWAN() {
	w.wan = w.wanPort
	if w.onStandby || w.wanPort == nil {
		w.wan = w.standby
	}
}

func (w *worker) takeQueues() {
	config, count := &w.end.config, len(w.end.workers)
	var files []int
	take := func(port *Port) (inputs []*input) {
		for q := w.id; q < len(port.Receivers); q += count {
			in := &input{Receiver: port.Receivers[q], standby: port == &config.Standby}
			in.gauge, _ = in.Receiver.(backlogged)
			if file, ok := in.Receiver.(interface{ File() int }); ok {
				files = append(files, file.File())
				in.costly = in.standby
			}
			inputs = append(inputs, in)
		}
		return inputs
	}
	w.wiring = wiring{
		lanInputs: take(&config.LAN),
		wanInputs: append(take(&config.WAN), take(&config.Standby)...),
		byLane:    make([]Sender, count),
	}
	w.loop.Watch(files)
}

func (w *worker) relayTo(other *worker, frames, limit int) (Sender, *input) {
	r := relay{workers.NewRing(max(relaySize, 2*frames*limit), limit), other.loop}
	w.outputs = append(w.outputs, r)
	return r, &input{Receiver: r, relayed: true}
}

func (w *worker) connectInputs(wan wanShape) {
	config, count := &w.end.config, len(w.end.workers)
	queues, sharesEdge := len(config.LAN.Receivers), w.answers && count > 1
	w.spreads = queues < count
	if w.id < queues && (w.spreads || sharesEdge) {
		w.byFlow = make([]Sender, count)
	}
	if sharesEdge {
		w.byServer = make([]Sender, count)
	}
	hearsWAN := wan.byLane && w.id < max(len(config.WAN.Receivers), len(config.Standby.Receivers))
	for _, other := range w.end.workers {
		if other != w && w.byFlow != nil {
			out, in := w.relayTo(other, batchSize, config.LAN.MaxFrame)
			w.byFlow[other.id] = out
			in.gauge = steeredBacklog{in.Receiver.(relay), w}
			other.lanInputs = append(other.lanInputs, in)
		}
		if other != w && sharesEdge {
			out, in := w.relayTo(other, tunnel.MaxRecords, config.LAN.MaxFrame+1)
			w.byServer[other.id] = out
			other.edgeInputs = append(other.edgeInputs, in)
		}
		if other != w && hearsWAN {
			out, in := w.relayTo(other, batchSize, wan.maxFrame)
			w.byLane[other.id] = out
			in.gauge = in.Receiver.(relay)
			other.wanInputs = append(other.wanInputs, in)
		}
	}
}

// connectOutput returns nil for a port without queues.
func (w *worker) connectOutput(port *Port, frames, limit int) Sender {
	if len(port.Senders) == 0 {
		return nil
	}
	if w.id < len(port.Senders) {
		w.outputs = append(w.outputs, port.Senders[w.id])
		return port.Senders[w.id]
	}
	other := w.end.workers[w.id%len(port.Senders)]
	out, in := w.relayTo(other, frames, limit)
	other.handoffs = append(other.handoffs, handoff{in, port.Senders[other.id], port})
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
		for _, in := range append(w.lanInputs, w.wanInputs...) {
			if !in.relayed {
				in.Receiver = noFrames{}
			}
		}
	}
	for busy := true; busy; {
		busy = false
		for _, w := range e.workers {
			worked, _ := w.step(w.now)
			busy = busy || worked
		}
	}
	for _, w := range e.workers {
		for _, in := range w.lanInputs {
			w.counters.Drops[LANOverflow] += in.discard()
		}
		for _, in := range w.edgeInputs {
			w.counters.Drops[LANFull] += in.discard()
		}
		for _, in := range w.wanInputs {
			w.counters.Rejects[WANOverflow] += in.discard()
		}
		for _, handoff := range w.handoffs {
			w.abandon(handoff)
		}
	}
}

type noFrames struct{}

func (noFrames) Receive([][]byte) int { return 0 }
