package sim

import (
	"bytes"
	"math/rand/v2"
	"time"

	"refrain/internal/packet"
)

const envelopeSize = packet.EthernetSize + packet.IPv4Size + packet.UDPSize

// weather is what the network does to datagrams. The chances are for each of them.
type weather struct {
	Delay, Jitter, LaneSkew time.Duration

	Loss, Burst, Duplicate, Corrupt, Straggle, Forge float64
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func randomWeather(random *rand.Rand) weather {
	const ms = time.Millisecond
	w := weather{
		Delay: pick(random, 0, ms/10, ms, 10*ms, 50*ms, 300*ms, 800*ms),
		Loss:  pick(random, 0, 0, 0.001, 0.01, 0.05, 0.2), Burst: pick(random, 0, 0, 0.0005, 0.003),
		Duplicate: pick(random, 0, 0.02), Corrupt: pick(random, 0, 0, 0.01), Forge: pick(random, 0, 0.02),
		LaneSkew: pick(random, 0, ms, 30*ms),
	}
	if random.IntN(3) > 0 {
		w.Jitter, w.Straggle = pick(random, 0, ms/10, 2*ms, 40*ms), pick(random, 0, 0, 0.002)
	}
	return w
}

func (w *weather) reorders() bool { return w.Jitter > 0 || w.Straggle > 0 }

// carry is the network.
func (s *simulation) carry(from int, frame []byte) {
	chance := func(p float64) bool { return p > 0 && s.random.Float64() < p }
	if bytes.Contains(frame, secret) {
		s.fail("the WAN shows the LAN's bytes")
	}
	datagram, to := frame[envelopeSize:], 1-from
	delay := s.Delay + time.Duration(datagram[0]&3)*s.LaneSkew + time.Duration(s.random.Int64N(int64(s.Jitter)+1))
	s.directions[from].noteDeparture(s.era, datagram)
	if chance(s.Forge) {
		s.forge(from, delay, frame)
	}
	if chance(s.Burst) {
		s.burstLeft[from] = s.random.IntN(60)
	}
	fits := true
	if way := s.bottleneck[from]; way != nil {
		var at time.Duration
		at, fits = way.Carry(s.Now, frame)
		delay += at - s.Now
	}
	switch {
	case !fits:
	case s.burstLeft[from] > 0:
		s.burstLeft[from]--
	case s.Now < s.outageUntil[from] || chance(s.Loss):
	case chance(s.Corrupt):
		s.Deliver(to, delay, s.flipped(frame))
	case chance(s.Straggle):
		s.Deliver(to, delay+time.Duration(s.random.Int64N(int64(5*time.Second))), frame)
	default:
		s.Deliver(to, delay, frame)
		s.directions[from].noteArrival(s.era, datagram, s.Now+delay)
		if chance(s.Duplicate) {
			s.Deliver(to, delay+pick(s.random, 0, time.Millisecond, time.Second, 20*time.Second), frame)
		}
	}
}

func (s *simulation) flipped(frame []byte) []byte {
	frame = bytes.Clone(frame)
	frame[envelopeSize+s.random.IntN(min(len(frame)-envelopeSize, pick(s.random, 8, 1500)))] ^= 1 << s.random.IntN(8)
	return frame
}

// forge sends, ahead of a datagram, what someone without the key could make of it.
func (s *simulation) forge(from int, delay time.Duration, frame []byte) {
	to, forged := 1-from, bytes.Clone(frame)
	switch s.random.IntN(4) {
	case 0:
		forged = s.flipped(frame)
	case 1:
		forged = forged[:envelopeSize+s.random.IntN(len(frame)-envelopeSize)]
	case 2:
		copy(forged[envelopeSize+pick(s.random, 0, 4, 8):], noise[s.random.IntN(1000):])
	case 3:
		to = from
	}
	(&packet.Envelope{From: s.Sites[1-to].Address, To: s.Sites[to].Address}).Wrap(forged)
	s.Deliver(to, delay/2, forged)
}
