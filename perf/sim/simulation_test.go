package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"time"

	"refrain/cache"
	"refrain/dataplane"
	"refrain/perf/internal/line"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
	"refrain/shim"
)

type simulation struct {
	*pair.Pair
	weather
	forecast   weather // as it was before it cleared
	random     *rand.Rand
	directions [2]direction
	fault      error

	inOrder     bool // the network has never reordered
	restarts    bool
	flipsBits   bool
	stored      [2][]byte    // the memory of each end's mirror
	disks       [2]*fakeDisk // nil without store-dir
	stores      outcome
	bottleneck  [2]*line.Way // or nil
	burstLeft   [2]int
	outageUntil [2]time.Duration

	era       int
	survivor  int    // of the last restart
	epochThen uint64 // of the survivor
	epochs    uint64 // of both ends, when they had settled
	settled   bool   // both ends are in one epoch
}

// An outcome is what a simulation did, so that tests can tell that it did something.
type outcome struct {
	frames, delivered, promised           int
	savedBytes, shedBytes                 int
	restarts, rotations, checksumDrops    int
	unhelped, handedBack                  int
	resent, parity, unrepaired            int
	borrowedBytes, restoredBytes          int
	damaged                               int
	recalledBytes, lackedBytes            int
	skippedBytes, knownBytes              int
	trains, blocks, streamedBytes, passed int
}

func (o *outcome) add(more outcome) {
	o.frames += more.frames
	o.delivered += more.delivered
	o.promised += more.promised
	o.savedBytes += more.savedBytes
	o.shedBytes += more.shedBytes
	o.restarts += more.restarts
	o.rotations += more.rotations
	o.checksumDrops += more.checksumDrops
	o.resent += more.resent
	o.unhelped += more.unhelped
	o.handedBack += more.handedBack
	o.parity += more.parity
	o.unrepaired += more.unrepaired
	o.borrowedBytes += more.borrowedBytes
	o.restoredBytes += more.restoredBytes
	o.damaged += more.damaged
	o.recalledBytes += more.recalledBytes
	o.lackedBytes += more.lackedBytes
	o.skippedBytes += more.skippedBytes
	o.knownBytes += more.knownBytes
	o.trains += more.trains
	o.blocks += more.blocks
	o.streamedBytes += more.streamedBytes
	o.passed += more.passed
}

func (o *outcome) addEncoder(c shim.Counters) {
	o.add(outcome{shedBytes: int(c.ShedBytes), trains: int(c.Trains), blocks: int(c.Blocks), streamedBytes: int(c.ByCoder[2]), passed: int(c.Passed)})
}

func (s *simulation) fail(format string, arguments ...any) {
	if s.fault == nil {
		s.fault = fmt.Errorf("at %v in %+v: %s", s.Now, s.forecast, fmt.Sprintf(format, arguments...))
	}
}

func (s *simulation) must(err error) {
	if err != nil {
		s.fail("%v", err)
	}
}

var liveChoices = [][]string{
	{"policy", "lsa", "fifo"}, {"selector", "winn", "winn", "modp", "maxp", "samplebyte", "fixed"},
	{"period", "default", "32", "8", "500"}, {"period-opaque", "default", "256", "0", "32"},
	{"bypass-below", "96", "96", "0", "600"}, {"compress", "off", "auto", "auto", "fast", "fast", "best"},
	{"references", "auto", "auto", "acked"}, {"flush-delay", "0s", "100us", "5ms"},
	{"wan-rate", "unlimited", "unlimited", "1gbit", "50mbit", "8mbit", "auto"}, {"bypass-ports", "", "", "1024-1100"},
	{"discard", "gop", "gop", "priority", "packet"}, {"repair", "auto", "auto", "auto", "off"},
}

func (s *simulation) change(site *pair.Site, choices []string) {
	s.must(site.Settings.Set(choices[0], pick(s.random, choices[1:]...)))
}

func newSimulation(seed uint64) *simulation {
	random := rand.New(rand.NewPCG(seed, 0))
	s := &simulation{Pair: pair.New(dataplane.DefaultSettings(), seed), random: random, weather: randomWeather(random)}
	s.Carry = s.carry
	s.forecast = s.weather
	s.inOrder = !s.reorders()
	s.flipsBits = random.IntN(10) == 0
	first := pick[uint64](random, 0, 1<<32-500, 1<<48-500) // so that numbers on the wire wrap
	for i := range s.Sites {
		site := &s.Sites[i]
		from := &s.directions[i]
		to := &s.directions[1-i]
		from.latest, from.ends = map[int]int{}, map[int]uint32{}
		from.firstTry, from.genuine = map[datagramID]time.Duration{}, map[uint64]datagramID{}
		site.Settings.Workers, site.Queues = pick(random, 1, 1, 2, 3), pick(random, 1, 2, 3)
		site.Settings.StoreSize, site.Settings.SinglePort = pick(random, 64<<10, 100<<10, 1<<20, 8<<20, 8<<20), random.IntN(4) == 0
		for _, choices := range liveChoices {
			s.change(site, choices)
		}
		if seed%8 == 7 { // which promises the most frames
			s.must(site.Settings.Set("references", "acked"))
		}
		site.Settings.BothWays = seed%11 != uint64(i)
		site.HasStandby = seed>>i&1 == 0
		site.RingFrames = [...]int{0, 0, 40, 300}[seed>>(2+2*i)%4]
		site.Probe.FirstNumber, site.Probe.Keyless = first, to.noteKeyless
		site.Probe.Busy = func(int) time.Duration { return busyBy(s.Now, seed>>(6+i)%2) }
		site.Probe.Stores = func(_ *cache.Store, m *cache.Mirror) {
			s.stored[i] = reflect.ValueOf(m).Elem().FieldByName("data").Bytes()
		}
		site.Probe.Record = func(frame []byte, lane, size int) func(first, last uint64) {
			number := numberOf(frame)
			f := &from.frames[number]
			promised := (from.retransmits(frame, f.flow) || site.Settings.References == "acked") && s.settled && !s.flipsBits
			f.encoded = true
			from.saved += len(frame) - size
			era := s.era
			return func(first, last uint64) {
				f := &from.frames[number]
				f.promised = promised && era == s.era
				f.first, f.last = idOf(era, lane, first), idOf(era, lane, last)
			}
		}
		site.Receive = func(frame []byte) { s.must(to.noteDelivered(s.Now, frame, s.inOrder)) }
	}
	if seed%9 == 4 {
		s.must(useKeyPair(&s.Sites[0], 1, 2, ""))
		s.must(useKeyPair(&s.Sites[1], 2, 1, ""))
	}
	s.Sites[1].Probe.LacksAES = seed%5 == 4
	if seed%13 == 0 {
		s.Sites[0].Probe.Version = 1
	}
	s.Sites[1].Waits = random.IntN(4) == 0
	return s
}

// busyBy is the time that a worker has been busy for. At a load of 1 that is every other second, so that compress=auto keeps moving.
func busyBy(now time.Duration, load uint64) time.Duration {
	return time.Duration(load) * (now/(2*time.Second)*time.Second + min(now%(2*time.Second), time.Second))
}

func (s *simulation) send(site int, frame []byte, flow int) {
	s.directions[site].noteSent(frame, flow)
	s.Send(site, frame)
}

func (s *simulation) wait(d time.Duration) {
	s.RunUntil(s.Now + d)
	if !s.settled && s.Sites[s.survivor].Stats().Epochs > s.epochThen && s.Up() {
		s.settled, s.epochs = true, s.countEpochs()
		s.era++
		clear(s.directions[0].ends)
		clear(s.directions[1].ends)
	}
}

func (s *simulation) countEpochs() uint64 {
	return s.Sites[0].Stats().Epochs + s.Sites[1].Stats().Epochs
}

// endEra is for one in which handshakes that had crossed have brought a second epoch. Its datagrams' numbers then stand for two each.
func (s *simulation) endEra() {
	if !s.settled || s.countEpochs() == s.epochs {
		return
	}
	for i := range s.directions {
		for n := range s.directions[i].frames {
			f := &s.directions[i].frames[n]
			f.promised = f.promised && f.first.era != s.era
		}
	}
}

// longestTrip is the most that a datagram which is in time can take.
func (s *simulation) longestTrip() time.Duration {
	queue := time.Duration(0)
	if s.bottleneck[0] != nil {
		queue = 100 * time.Millisecond
	}
	return s.Delay + 3*s.LaneSkew + s.Jitter + 10*time.Millisecond + queue
}

func (s *simulation) awaitTunnel() {
	for deadline := s.Now + 10*time.Minute; s.fault == nil && (!s.settled || !s.Up()); s.wait(dataplane.SuperviseEvery) {
		if s.Now > deadline {
			s.fail("the tunnel does not come up")
		}
	}
}

func (s *simulation) restart(site int) {
	if !s.settled {
		return
	}
	s.endEra()
	s.restarts = true
	s.settled = false
	s.survivor = 1 - site
	s.epochThen = s.Sites[1-site].Stats().Epochs
	s.era++
	s.directions[0].excuse(s.Now)
	s.directions[1].excuse(s.Now)
	s.stop(site)
	s.must(s.Start(site))
	if s.random.IntN(4) == 0 {
		s.stop(1 - site)
		s.must(s.Start(1 - site))
		s.epochThen = 0
	}
	if s.random.IntN(4) > 0 {
		s.awaitTunnel()
	}
}

// disturb does one of the things that happen to a tunnel now and then.
func (s *simulation) disturb(o *outcome) {
	switch i, roll := s.random.IntN(2), s.random.IntN(100); {
	case roll < 3:
		s.restart(i)
		o.restarts++
	case roll < 8:
		s.outageUntil[i] = s.Now + pick(s.random, 10*time.Millisecond, 500*time.Millisecond, 6*time.Second)
		s.wait(pick(s.random, 0, s.outageUntil[i]-s.Now))
	case roll < 10:
		before := s.Sites[i].Stats().Handshakes
		s.wait(119*time.Second - s.Now%time.Second)
		s.wait(s.Delay * 4)
		o.rotations += int(s.Sites[i].Stats().Handshakes - before)
	case roll < 15:
		s.Sites[i].Flush()
	case roll < 18 && s.Sites[i].HasStandby:
		s.Sites[i].Muted = !s.Sites[i].Muted
		s.wait(pick(s.random, 0, 0, 5*time.Second))
	case s.flipsBits && roll < 60:
		for range 20 {
			s.stored[i][s.random.IntN(min(len(s.stored[0]), len(s.stored[1]), 256<<10))] ^= 1 << s.random.IntN(8)
		}
	default:
		s.change(&s.Sites[i], pick(s.random, liveChoices...))
		s.Sites[i].Apply(s.Sites[i].Settings)
	}
}

func simulate(seed uint64, frames int) (o outcome, _ error) {
	s := newSimulation(seed)
	defer s.Close()
	if seed%7 == 3 {
		l := line.Line{Rate: 10e6, Buffer: 100_000, Policed: seed%2 == 0}
		s.bottleneck = [2]*line.Way{l.Way(0, seed), l.Way(1, seed)}
	}
	if seed%3 == 0 && min(s.Sites[0].Settings.StoreSize, s.Sites[1].Settings.StoreSize) <= 1<<20 {
		s.giveDisk(0)
		s.giveDisk(1)
		if seed%12 == 6 {
			s.giveTier(0, 1<<20)
			s.giveTier(1, 4<<20)
		}
	}
	s.must(s.Start(0))
	s.RunUntil(pick(s.random, 0, 0, 50*time.Millisecond, 3*time.Second))
	s.must(s.Start(1))
	s.awaitTunnel()

	sources, share := [2]*source{newSource(s.random), newSource(s.random)}, pick(s.random, 50, 95, 100)
	gap := max(s.Delay*pick[time.Duration](s.random, 1, 10, 40)/300, pick[time.Duration](s.random, 20e3, 200e3, 5e6))
	for o.frames < frames && s.fault == nil {
		site := min(s.random.IntN(100)/share, 1)
		sources[site].burst(func(frame []byte, flow int) {
			s.send(site, frame, flow)
			o.frames++
		})
		if s.random.IntN(3) == 0 {
			s.wait(time.Duration(s.random.Int64N(int64(6 * gap))))
		}
		if s.random.IntN(60) == 0 {
			s.wait(0)
			s.disturb(&o)
		}
	}
	s.recover()
	s.audit(&o)
	return o, s.fault
}

func (s *simulation) audit(o *outcome) {
	s.endEra()
	for i := range s.directions {
		d := &s.directions[i]
		promised, err := d.audit()
		s.must(err)
		s.must(d.auditOrder(2 * s.Delay))
		repair := s.Sites[i].Stats().Repair
		o.add(outcome{delivered: d.delivered, promised: promised, savedBytes: d.saved, resent: int(repair.Resent), parity: int(repair.Parity)})
		o.addEncoder(s.Sites[i].Stats().Encoder)
		o.checksumDrops += s.checkCounters(i)
		s.countStores(i)
	}
	o.add(s.stores)
}

// recover clears the weather. Then frames must flow again, and a repeat must be cheap.
func (s *simulation) recover() {
	s.weather = weather{Delay: s.Delay, LaneSkew: s.LaneSkew}
	s.burstLeft, s.outageUntil = [2]int{}, [2]time.Duration{}
	for waited := 0; waited < 600 && s.Up() && s.Sites[0].Stats().Queued+s.Sites[1].Stats().Queued > 0; waited++ {
		s.wait(time.Second)
	}
	for i := range s.Sites { // an idle tunnel notices a fault only by its next frame
		knock := traffic.Flow{Number: 1e6 - 1}
		s.send(i, knock.Segment(nil, noise[:100]), knock.Number)
	}
	s.wait(8*time.Second + 8*s.Delay)
	if !s.settled || !s.Up() {
		s.fail("the tunnel has stalled: %s, %s", s.Sites[0].Stats().State, s.Sites[1].Stats().State)
	}
	for i := range s.Sites {
		site, d := &s.Sites[i], &s.directions[i]
		s.must(site.Settings.Assign("selector=winn", "period-opaque=256", "bypass-below=96", "bypass-ports=", "wan-rate=unlimited", "autotune=off"))
		if stats := site.Stats(); stats.OnStandby != site.Muted {
			s.fail("the WAN port of site %d is muted: %v; the standby is in use: %v", i, site.Muted, stats.OnStandby)
		}
		site.Apply(site.Settings)
		fresh := slices.Clone(noise[:8*traffic.MSS])
		slices.Reverse(fresh)
		first, saved := len(d.frames), d.saved
		for pass := range 2 {
			f := traffic.Flow{Number: 1e6 + pass}
			for payload := range slices.Chunk(fresh, traffic.MSS) {
				s.send(i, f.Segment(nil, payload), f.Number)
			}
			s.wait(time.Second + 2*s.longestTrip())
		}
		if slices.ContainsFunc(d.frames[first:], func(f fate) bool { return !f.delivered }) || d.saved-saved < len(fresh)*3/4 {
			s.fail("after the weather has cleared, frames from site %d are lost or save only %d bytes", i, d.saved-saved)
		}
	}
	s.wait(3*time.Second + 2*s.Delay)
}

// checkCounters checks the promises that traffic does not give way and that every drop is counted.
func (s *simulation) checkCounters(from int) (checksumDrops int) {
	near := s.Sites[from].Stats()
	far := s.Sites[1-from].Stats()
	d := &s.directions[from]
	unsent := near.Drops[dataplane.PeerDown] + near.Drops[dataplane.QueueDelay] + near.Drops[dataplane.QueueFull]
	counted := unsent + near.Drops[dataplane.WANLoss] + far.Drops[dataplane.MissingReference] + far.Drops[dataplane.BadChecksum]
	switch missing := uint64(len(d.frames) - d.delivered); {
	case near.LANIn.Frames != near.Encoder.Total().Frames+unsent:
		s.fail("of %d frames, %d were sent and these dropped: %v", near.LANIn.Frames, near.Encoder.Total().Frames, near.Drops)
	case !s.restarts && counted < missing:
		s.fail("%d frames are missing, and %d are counted", missing, counted)
	case cmp.Or(far.Drops[dataplane.MalformedRecord], far.Rejects[dataplane.MalformedDatagram]) > 0:
		s.fail("the peer's records made no sense: %v, %v", far.Drops, far.Rejects)
	case near.StoreUsed > near.StoreSize:
		s.fail("the store holds %d bytes of %d", near.StoreUsed, near.StoreSize)
	}
	s.checkChecksums(&far)
	return int(far.Drops[dataplane.BadChecksum])
}

func (s *simulation) checkChecksums(stats *dataplane.Stats) {
	if stats.Drops[dataplane.BadChecksum] > 0 && !s.flipsBits {
		s.fail("only the checksum has stopped a wrong frame")
	}
}
