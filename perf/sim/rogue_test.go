package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"refrain"
	"refrain/cache"
	"refrain/internal/packet"
	"refrain/internal/protocol"
	"refrain/internal/repair"
	"refrain/internal/tunnel"
	"refrain/internal/wgconf"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
	"refrain/shim"
)

// A rogue has a branch's key, and sends whatever it likes with it: records that are damaged, that claim others'
// addresses, or that write and read anywhere in its store; and any message to the hub's stores.
type rogue struct {
	*star
	site      int
	random    *rand.Rand
	handshake *tunnel.Handshake
	lanes     []*tunnel.Lane
	store     *cache.Store
	encoder   *shim.Encoder
	flow      traffic.Flow
	buffer    [protocol.MaxDatagram]byte
	skew      time.Duration // of the clock that it tells the hub
	records   int
}

func newRogue(s *star, site int, seed uint64) *rogue {
	r := &rogue{star: s, site: site, random: rand.New(rand.NewPCG(seed, 99))}
	var err error
	r.store, err = cache.NewStore(1<<20, 1)
	s.must(err)
	r.encoder = shim.NewEncoder(r.store.Shard(0), refrain.Kernel("portable"), shim.Options{Period: 64, PeriodOpaque: 128, Compression: shim.Fast})
	r.encoder.Fit(protocol.LeastRoom)
	r.encoder.Trusting = true
	r.handshake = tunnel.NewHandshake(tunnel.HandshakeConfig{
		Credentials: tunnel.Credentials{Private: pair.PrivateKey(site), Peer: wgconf.PublicKey(pair.PrivateKey(0))},
		Random:      rand.NewChaCha8([32]byte{byte(seed)}), Version: protocol.Version, Routed: true, Origin: pair.Origin,
		Lanes: 1 + r.random.IntN(3), StoreSize: 1 << 20, Features: tunnel.Features{Repairs: true, Blocks: true, Accelerates: true, Tiered: true, Pools: seed%2 == 0},
		Send:    func(_ netip.AddrPort, message []byte) { r.transmit(message) },
		Install: r.install,
	})
	return r
}

func (r *rogue) transmit(datagram []byte) {
	r.Carry(r.site, 0, pair.Wrap(pair.WANAddress(r.site), pair.WANAddress(0), datagram))
}

func (r *rogue) install(terms tunnel.Terms, change tunnel.Change) {
	if change == tunnel.NewEpoch {
		r.lanes = nil
		r.store.Reset(terms.StoreSize)
		r.encoder.Reset()
	}
	for len(r.lanes) < terms.Lanes {
		lane := tunnel.NewLane(len(r.lanes), r, r, nil)
		lane.Reset(r.Now+r.skew, 0)
		lane.AllowRepair()
		lane.Options = tunnel.Options{Version: terms.Version, Leader: true, Largest: protocol.MaxDatagram}
		r.lanes = append(r.lanes, lane)
	}
	for _, lane := range r.lanes {
		lane.Keys = terms.Keys
	}
}

func (r *rogue) Buffer() []byte { return r.buffer[:] }
func (r *rogue) Send(n int)     { r.transmit(r.buffer[:n]) }

// It takes no offer of less room, and calls every other record a failure.

func (r *rogue) Deliver([]byte, uint64, bool) repair.Result { return repair.Result(r.random.IntN(2)) }
func (r *rogue) Room() bool                                 { return true }
func (r *rogue) Note([]byte)                                {}
func (r *rogue) Hear([]byte)                                {}
func (r *rogue) Judge(uint64, bool)                         {}
func (r *rogue) Release(uint64)                             {}

func (r *rogue) receive(frame []byte) {
	datagram := packet.Describe(frame).Datagram(frame)
	if id, data := tunnel.LaneOf(datagram); !data {
		r.handshake.Receive(r.Now, pair.WANAddress(0), datagram)
	} else if id < len(r.lanes) && r.random.IntN(4) > 0 {
		r.skew += time.Duration(r.random.IntN(3)) * time.Millisecond
		r.lanes[id].SetTime(r.Now + r.skew)
		r.lanes[id].Open(datagram)
	}
}

func (r *rogue) rubbish(most int) []byte {
	return slices.Clone(noise[r.random.IntN(len(noise)-most):][:r.random.IntN(most)])
}

func (r *rogue) act() {
	activity := tunnel.Activity{Heard: -time.Hour, HeardOld: -time.Hour}
	for _, lane := range r.lanes {
		activity.Heard = max(activity.Heard, lane.Heard()-r.skew)
		lane.SetTime(r.Now + r.skew)
		r.misuse(lane)
		lane.Tick(false)
	}
	r.handshake.Tick(r.Now, pair.WANAddress(0), activity)
}

func (r *rogue) misuse(lane *tunnel.Lane) {
	switch r.random.IntN(16) {
	case 0:
		lane.Tell(append([]byte{byte(r.random.IntN(20))}, r.rubbish(12)...))
	case 1:
		lane.Tell([]byte{16, byte(r.random.IntN(128)), 64, byte(r.random.IntN(128)), 0xff, 0xff, 0xff, byte(r.random.IntN(128))})
	case 5: // keep, load or answer, with spans near the first pages
		message := append([]byte{byte(32 + r.random.IntN(3)), 1}, noise[:16<<r.random.IntN(2)]...)
		message = binary.AppendVarint(message, int64(1<<(16+r.random.IntN(8))+r.random.IntN(4)*4096))
		lane.Tell(binary.AppendUvarint(message, uint64(pick(r.random, 1, 4096, 1<<19, 1<<40))))
	case 2:
		lane.Note(r.rubbish(40))
	case 3:
		r.put(lane, r.rubbish(6000))
	case 4:
		lane.SetRepair(r.random.IntN(2) == 0)
		lane.Mend()
	default:
		// Its bytes are all odd, so that no others can pass for them.
		payload := r.rubbish(1400)
		for i := range payload {
			payload[i] |= 1
		}
		from := []int{r.site, r.site, r.site, 1}[r.random.IntN(4)]
		r.encoder.Encode([][]byte{pair.Address(r.flow.Segment(nil, payload), from, 0)}, func(head, literals []byte) {
			record := slices.Concat(head, literals)
			for range r.random.IntN(3) {
				record[r.random.IntN(len(head))] = byte(r.random.Uint32())
			}
			r.put(lane, record)
		})
		r.encoder.Judge(r.encoder.Demand().Records, true)
		r.encoder.Release(r.encoder.Demand().Records)
	}
}

func (r *rogue) put(lane *tunnel.Lane, bytes []byte) {
	record := &tunnel.Record{Head: bytes, Record: repair.Record{Frames: 1, Flows: []repair.Flow{{Hash: r.random.Uint64(), Reliable: true}}}}
	for _, last := lane.Put(record); last == 0; {
		last = lane.Resume()
	}
	r.records++
}
