package dataplane

import (
	"math/bits"
	"net/netip"

	"refrain/internal/packet"
	"refrain/internal/tcp"
)

// services joins the three stages that answer for hosts, and brings both directions of a connection to one worker.
// From the LAN to the link, they are the HTTP cache, the labels and acceleration. Each is nil while it is off.
type services struct {
	step        *step
	id, workers int
	lan         *lanOutput
	forward     func(*input) // takes a stage's own frames on to the link

	cache        *cacheStage
	labels       *labelStage   // of one worker only
	labelNode    *labelStage   // the same, for all to ask
	acceleration *acceleration // each remote has its own stage of it
	roster       *roster
	stopping     bool
	made         [packet.MaxFrame]byte // by such a stage

	relays  []Sender // to the other workers, from the WAN
	inputs  []*input // and from them
	steered packet.Frame
}

// any reports whether the node has a service.
func (s *services) any() bool { return s.cache != nil || s.labelNode != nil || s.acceleration != nil }

func (s *services) configure() {
	if s.cache != nil {
		s.cache.Exempt(s.step.settings.Bypasses)
	}
	if s.labels != nil {
		s.labels.Exempt(s.step.settings.Bypasses)
	}
}

// run has each stage do what is due, and send what it has held or made.
func (s *services) run() {
	for _, in := range s.inputs {
		s.receiveSteered(in)
	}
	if s.labels != nil {
		s.drainLabels()
	}
	if s.cache != nil {
		s.cache.run(s.step, s.lan)
		s.forward(&s.cache.own)
	}
	if s.labels != nil {
		s.labels.run(s.step)
		s.forward(&s.labels.own)
	}
}

// wakeCache comes after the ports' flush, so that no frame waits for it.
func (s *services) wakeCache() {
	if s.cache != nil && s.cache.told {
		s.cache.shared.loop.Wake()
	}
}

// hasRoom reports whether there is room for what a batch from an input may become.
func (s *services) hasRoom(in *input) bool {
	return s.labels == nil || in == &s.labels.own || s.labels.toLink.Fits(labelFanOut*batchSize)
}

// fromLAN returns those of an input's frames that go on to their remotes. A stage's own begin with the next one.
func (s *services) fromLAN(in *input, frames []packet.Frame) []packet.Frame {
	now := s.step.now
	fromLabels := s.labels != nil && in == &s.labels.own
	if s.cache != nil && in != &s.cache.own && !fromLabels {
		frames = packet.Filter(frames, func(f *packet.Frame) bool { return s.cache.FromLAN(now, f) })
	}
	if s.labels != nil && !fromLabels {
		frames = packet.Filter(frames, func(f *packet.Frame) bool { return s.labels.FromLAN(now, f) })
	}
	return frames
}

// fromWAN reports whether a frame goes on to the LAN now, by this worker. In a bridge it is from no remote.
func (s *services) fromWAN(from *remote, f *packet.Frame) bool {
	if s.relays != nil && (from == nil || from.slot == 0) {
		if owner, ok := s.ownerOf(f, true); ok && owner != s.id {
			s.steer(s.relays[owner], f)
			return false
		}
	}
	return from.passesAcceleration(f) && s.passesLabels(f) && s.passesCache(f)
}

func (s *services) passesLabels(f *packet.Frame) bool {
	return s.labels == nil || s.labels.FromWAN(s.step.now, f)
}

func (s *services) passesCache(f *packet.Frame) bool {
	return s.cache == nil || s.cache.FromWAN(s.step.now, f)
}

// lanFits reports whether n frames have somewhere to go on this worker.
func (s *services) lanFits(n int) bool {
	return s.lan.Fits(n) && (s.labels == nil || s.labels.toLAN.Fits(n))
}

// drainLabels sends the frames that the labels have made for the LAN.
func (s *services) drainLabels() {
	s.labels.toLAN.Flush()
	if !s.lan.Fits(batchSize) {
		s.step.blocked = true
		return
	}
	for _, bytes := range s.labels.forLAN.take(batchSize) {
		s.step.busy = true
		s.steered.Parse(bytes)
		if s.passesCache(&s.steered) {
			s.lan.sendCopy(&s.steered)
		}
	}
}

// ownerOf returns the worker that must see a frame, if it matters which does.
func (s *services) ownerOf(f *packet.Frame, fromServer bool) (owner int, ok bool) {
	switch {
	case f.Protocol == packet.TCP && f.HasPorts():
		client, server := f.Endpoints(f.Bytes)
		if fromServer {
			client, server = server, client
		}
		owner = s.ownerOfConnection(client, server)
		ok = s.acceleration != nil || s.cache != nil && s.cache.shared.ports.Has(server.Port())
	case s.acceleration != nil || s.cache != nil:
		var complaint tcp.TooBig
		complaint, ok = tcp.ParseTooBig(f)
		owner = s.ownerOfConnection(complaint.From, complaint.To)
	}
	if s.labelNode != nil {
		return labelWorker, ok || s.labelNode.Concerns(f)
	}
	return owner, ok
}

// ownerOfConnection gives the same worker for its two ends in either order.
func (s *services) ownerOfConnection(a, b netip.AddrPort) int {
	word := func(end netip.AddrPort) uint64 {
		address := end.Addr().As16()
		return uint64(end.Port())<<16 | uint64(address[14])<<8 | uint64(address[15])
	}
	place, _ := bits.Mul64((word(a)+word(b))*0x9e3779b97f4a7c15, uint64(s.workers))
	return int(place)
}

// steer sends a frame with one more byte, which says whether it is accelerated.
func (s *services) steer(to Sender, f *packet.Frame) {
	buffer := to.Buffer()
	if len(buffer) <= len(f.Bytes) {
		s.step.counters.Drops[LANFull]++
		return
	}
	size := copy(buffer, f.Bytes)
	buffer[size] = 0
	if f.Accelerated {
		buffer[size] = 1
	}
	to.Send(size + 1)
}

// receiveSteered takes such frames from another worker.
func (s *services) receiveSteered(in *input) {
	if !s.lanFits(batchSize) {
		s.step.blocked = true
		return
	}
	for _, bytes := range in.take(batchSize) {
		s.step.busy = true
		f, size := &s.steered, len(bytes)-1
		f.Parse(bytes[:size])
		f.Accelerated = bytes[size] != 0
		if s.roster.sole == nil && f.Accelerated {
			continue // its peer has just gone
		}
		if s.roster.sole.passesAcceleration(f) && s.passesLabels(f) && s.passesCache(f) {
			s.lan.sendCopy(f)
		}
	}
}
