package dataplane

import (
	"time"

	"refrain/internal/accelerate"
	"refrain/internal/flows"
	"refrain/internal/packet"
)

// lanTimeout is how long datagrams wait for a LAN port that takes no frames. After
// that the frames are dropped, so that the stores stay in step and the peer is heard.
const lanTimeout = 50 * time.Millisecond

// egress takes the frames that a link has rebuilt through the services to the LAN. They come one
// at a time, since each is rebuilt in the port's own memory.
type egress struct {
	step     *step
	maxFrame int
	stations *stations
	services *services
	lan      *lanOutput
	sources  finder

	room      int // in the last Buffer
	fullSince time.Duration
	frame     packet.Frame
	decoded   [packet.MaxFrame]byte // an accelerated frame
}

func (x *remote) Buffer(accelerated bool) []byte {
	g := x.egress
	buffer := g.lan.port.Buffer()
	if accelerated && x.accelerates() {
		buffer = g.decoded[:]
	}
	g.room = len(buffer)
	return buffer
}

func (x *remote) Deliver(bytes []byte, cost int, accelerated bool) {
	g := x.egress
	switch size := len(bytes); {
	case g.room == 0:
		g.step.counters.Drops[LANFull]++
		return
	case g.sources.slotOf(bytes) != x.slot:
		x.refused++
		return
	case accelerated && x.accelerate == nil && !accelerate.Handshake(g.describe(bytes, cost, true)):
		return // it is from before this end's start
	case size > min(g.room, g.maxFrame) || size == 0:
		g.step.counters.Drops[TooLongForLAN]++
		return
	}
	x.lanOut.add(len(bytes))
	if g.step.settings.MACLearning {
		g.stations.isRemote(bytes)
	}
	if !g.services.any() && g.lan.flows.Skips(g.step.now, len(bytes)) { // then nothing needs it parsed
		g.step.counters.LANOut.add(len(bytes))
		g.lan.port.Send(len(bytes))
	} else if f := g.describe(bytes, cost, accelerated); g.passes(x, f) {
		g.lan.sendInPlace(f)
	}
}

func (g *egress) describe(bytes []byte, cost int, accelerated bool) *packet.Frame {
	g.frame.Parse(bytes)
	g.frame.Cost, g.frame.Accelerated = cost, accelerated
	return &g.frame
}

// passes reports whether a frame goes on to the LAN now. A service may keep it, so its cost is then counted at once.
func (g *egress) passes(from *remote, f *packet.Frame) bool {
	if !g.services.any() {
		return true
	}
	g.lan.flows.Add(g.step.now, f, 0, f.Cost)
	f.Cost = 0
	return g.services.fromWAN(from, f)
}

// fits reports whether n frames have somewhere to go.
func (g *egress) fits(n int) bool { return allFit(g.services.relays, n) && g.services.lanFits(n) }

func (x *remote) Waits(frames int) bool {
	g := x.egress
	if g.fits(frames) {
		g.fullSince = never
		return false
	}
	g.fullSince = min(g.fullSince, g.step.now)
	if g.step.now-g.fullSince >= lanTimeout {
		return false
	}
	g.step.throttled = true
	return true
}

func (x *remote) NewEpoch() {
	if x.accelerate != nil {
		x.accelerate.Lose(x.egress.step.now)
	}
}

// lanOutput is a worker's way to the LAN port, and counts all that takes it.
type lanOutput struct {
	step  *step
	port  Sender
	flows flows.Counter
	made  packet.Frame
}

// sendInPlace is for a frame that lies in the port's buffer.
func (o *lanOutput) sendInPlace(f *packet.Frame) {
	o.count(f)
	o.port.Send(len(f.Bytes))
}

// sendCopy is for any other, and reports whether there was room.
func (o *lanOutput) sendCopy(f *packet.Frame) bool {
	sent := send(o.port, f.Bytes)
	if sent {
		o.count(f)
	}
	return sent
}

func (o *lanOutput) count(f *packet.Frame) {
	o.step.counters.LANOut.add(len(f.Bytes))
	o.flows.Add(o.step.now, f, len(f.Bytes), f.Cost)
}

// These make it a port for the frames that a service makes.

func (o *lanOutput) Fits(n int) bool { return o.port.Fits(n) }
func (o *lanOutput) Buffer() []byte  { return o.port.Buffer() }
func (o *lanOutput) Send(n int)      { o.sendInPlace(o.describe(n)) }

func (o *lanOutput) describe(n int) *packet.Frame {
	o.made.Parse(o.port.Buffer()[:n])
	return &o.made
}
