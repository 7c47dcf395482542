package sim

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"time"

	"refrain/internal/tcp"
)

// A host is what surrounds a socket: its way to its node, its clock, and the program that reads.
type host struct {
	random   *rand.Rand
	distance time.Duration // one way
	loss     float64
	pace     int // bytes that it reads in a second, or zero for all
	tick     time.Duration
	sack     bool
	timed    bool
	scale    uint8

	now, wakesAt  time.Duration
	slept         time.Duration // during which its clock has stood still
	coming, going []delayed
}

type delayed struct {
	at    time.Duration
	frame []byte
}

// anyHost returns one that is beside its node, as most are, or one that is awkward in several ways.
func anyHost(random *rand.Rand) host {
	const ms = time.Millisecond
	return host{
		random:   random,
		distance: pick(random, 0, 0, 0, 0, 15*ms, 150*ms),
		loss:     pick(random, 0, 0, 0, 0, 0.03),
		pace:     pick(random, 0, 0, 0, 0, 100_000),
		tick:     pick(random, ms, ms, 10*ms),
		sack:     random.IntN(3) > 0,
		timed:    random.IntN(3) > 0,
		scale:    pick[uint8](random, 0, 2, 5),
	}
}

func (h *host) asleep() bool { return h.now < h.wakesAt }

func (h *host) sleep(d time.Duration) {
	if !h.asleep() {
		h.wakesAt = h.now + d
		h.slept += d
	}
}

func (h *host) clock() uint32 { return uint32((h.now-h.slept)/h.tick) - 3000 } // which soon wraps

func (h *host) loses() bool { return h.asleep() || h.loss > 0 && h.random.Float64() < h.loss }

var tracedPort = flag.Int("trace", 0, "print the segments of the sockets with this port")

func (s *socket) trace(what string, frame []byte) {
	if *tracedPort == int(s.local.Port()) || *tracedPort == int(s.remote.Port()) {
		var g tcp.Segment
		g.Parse(frame)
		fmt.Printf("%v %v %s %+v, %d bytes, options %x\n", s.now, s.local, what, g.Header, len(g.Payload), g.OptionBytes())
	}
}

// post sends a frame on its way to the node.
func (s *socket) post(frame []byte) {
	s.trace("sends", frame)
	switch {
	case s.loses():
	case s.distance == 0:
		s.emit(frame)
	default:
		s.going = append(s.going, delayed{s.now + s.distance, frame})
	}
}

// receive takes a segment that has left the node.
func (s *socket) receive(g *tcp.Segment, now time.Duration) {
	s.now = now
	if s.distance > 0 {
		s.coming = append(s.coming, delayed{now + s.distance, bytes.Clone(g.Frame)})
	} else if !s.loses() {
		s.take(g)
	}
}

// transmit does all that is due.
func (s *socket) transmit(now time.Duration) {
	s.now = now
	for ; len(s.going) > 0 && s.going[0].at <= now; s.going = s.going[1:] {
		s.emit(s.going[0].frame)
	}
	for ; len(s.coming) > 0 && s.coming[0].at <= now; s.coming = s.coming[1:] {
		if g := new(tcp.Segment); g.Parse(s.coming[0].frame) && !s.loses() {
			s.take(g)
		}
	}
	if !s.dead && !s.asleep() && (s.open || !s.listens) {
		s.read()
		s.write()
	}
}
