package tunnel

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"refrain/internal/protocol"
)

var addresses = [2]netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("192.0.2.2:1")}

type message struct {
	to    int
	bytes []byte
}

type handshakes struct {
	frames   uint64
	ends     [2]*Handshake
	links    [2]Terms
	changes  [2][Expired + 1]int
	refusals [Refusals]int
	now      time.Duration
	random   *rand.ChaCha8
	flying   []message
	all      []message
	loss     float64
}

func newHandshakes(seed byte) *handshakes {
	h := &handshakes{random: rand.NewChaCha8([32]byte{seed})}
	h.start(0, 1)
	h.start(1, 1)
	return h
}

func (h *handshakes) start(i int, key byte) {
	h.links[i] = Terms{}
	h.ends[i] = NewHandshake(HandshakeConfig{
		Version:     protocol.Version,
		Credentials: Credentials{Shared: [32]byte{key}}, Random: h.random, Lanes: 1 + 2*i, StoreSize: 1 << (20 + i), Origin: time.Unix(1e9, 0),
		Send: func(_ netip.AddrPort, m []byte) {
			h.flying, h.all = append(h.flying, message{1 - i, m}), append(h.all, message{1 - i, m})
		},
		Install: func(link Terms, change Change) {
			h.links[i] = link
			h.changes[i][change]++
		},
	})
}

func (h *handshakes) agreed() bool {
	a, b := h.links[0].Keys.Current, h.links[1].Keys.Current
	return a != nil && b.proves(a.proof(completion)) && h.links[0].epoch == h.links[1].epoch && h.links[0].Leader != h.links[1].Leader
}

func (h *handshakes) run(span time.Duration) {
	random := rand.New(h.random)
	for end := h.now + span; h.now < end; h.now += 100 * time.Millisecond {
		for i, e := range h.ends {
			heard := -never
			if h.agreed() {
				heard = h.now
			}
			e.Tick(h.now, addresses[1-i], Activity{Heard: heard, Frames: h.frames})
		}
		for len(h.flying) > 0 && random.Float64() >= h.loss {
			i := random.IntN(len(h.flying))
			m := h.flying[i]
			h.flying = append(h.flying[:i], h.flying[i+1:]...)
			if random.Float64() >= h.loss {
				h.refusals[h.ends[m.to].Receive(h.now, addresses[1-m.to], m.bytes)]++
			}
		}
	}
}

func TestSimultaneousStartsAgreeWhateverIsLostOrLate(t *testing.T) {
	for seed := range byte(100) {
		h := newHandshakes(seed)
		h.loss = float64(seed%4) / 8
		h.run(5 * time.Second)
		h.loss = 0
		h.run(8 * time.Second)
		if !h.agreed() || h.links[0].Lanes != 3 || h.links[1].StoreSize != 1<<20 || seed%4 == 0 && h.changes[0][NewEpoch] != 1 {
			t.Fatalf("seed %d: %+v after %v", seed, h.links, h.changes)
		}
	}
}

func TestRotationKeepsTheEpochAndARestartDoesNot(t *testing.T) {
	h := newHandshakes(1)
	h.run(time.Second)
	before := h.links[0]
	h.run(rotateIdle - time.Minute)
	if h.links[0].Keys.Current != before.Keys.Current {
		t.Error("an idle tunnel has changed its keys")
	}
	h.run(time.Minute + time.Second)
	if h.links[0].Keys.Current == before.Keys.Current {
		t.Error("it has kept them for over an hour")
	}
	before = h.links[0]
	h.frames++
	h.run(rotateAfter + time.Second)
	if !h.agreed() || h.links[0].Keys.Current == before.Keys.Current || h.links[0].epoch != before.epoch {
		t.Error("no rotation in time")
	}
	before = h.links[0]
	h.ends[0].Tick(h.now, addresses[1], Activity{Heard: h.now, Sent: rotateAt + 1})
	h.run(time.Second)
	if h.links[0].Keys.Current == before.Keys.Current {
		t.Error("no rotation by count")
	}
	h.ends[1].RequestFlush()
	h.run(time.Second)
	if h.changes[0][Flush] != 1 || h.changes[1][Flush] != 1 || h.ends[1].Flushing() {
		t.Error("flushes:", h.changes)
	}
	h.start(1, 1)
	h.run(time.Second)
	if !h.agreed() || h.links[0].epoch == before.epoch {
		t.Error("no new epoch after a restart")
	}
}

func TestAPeerThatKeepsToOlderKeysGetsNewOnesInTime(t *testing.T) {
	h := newHandshakes(1)
	h.run(time.Second)
	end := h.ends[0]
	for age, wanted := range []bool{4: false, 6: true} {
		now := end.since + time.Duration(age)*time.Second
		end.Tick(now, addresses[1], Activity{Heard: now, HeardOld: now - 100*time.Millisecond})
		if began := end.attempt != nil; began != wanted {
			t.Errorf("%d s after the change, a handshake began: %v", age, began)
		}
	}
}

func TestRecordedMessagesChangeNothing(t *testing.T) {
	h := newHandshakes(2)
	for range 20 {
		h.start(1, 1)
		h.run(time.Second)
	}
	recorded, links := h.all, h.links
	flood := func() {
		for _, m := range recorded {
			for i, e := range h.ends {
				e.Receive(h.now, addresses[1-i], m.bytes)
				e.Receive(h.now, addresses[1-i], m.bytes[:len(m.bytes)-1])
				if len(e.offers) > maxOffers {
					t.Fatal("offers pile up")
				}
			}
		}
	}
	flood()
	h.run(time.Second)
	if h.links != links {
		t.Error("the link changed")
	}
	h.start(1, 1)
	flood()
	h.run(time.Second)
	if !h.agreed() {
		t.Error("the flood kept the peer out")
	}
}

func TestRefusalsAreToldApart(t *testing.T) {
	h := newHandshakes(3)
	h.start(1, 2)
	h.run(time.Second)
	if h.links != [2]Terms{} || h.refusals[WrongKey] == 0 {
		t.Error("different keys:", h.refusals)
	}
	own := h.ends[0].attempt
	if got := h.ends[0].Receive(h.now, addresses[0], own.message); got != Reflected {
		t.Error("its own initiation:", got)
	}
	future := *own
	future.own.Instance++
	future.own.MinVersion, future.own.MaxVersion = protocol.Version+1, protocol.Version+1
	if _, m := future.initiate(&h.ends[0].id); h.ends[0].Receive(h.now, addresses[1], m) != WrongVersion {
		t.Error("a later version was not told apart")
	}
}

func FuzzHandshake(f *testing.F) {
	h := newHandshakes(4)
	h.run(time.Second)
	for _, m := range h.all {
		f.Add(m.bytes)
	}
	links := h.links
	f.Fuzz(func(t *testing.T, m []byte) {
		h.flying, h.all = nil, nil
		h.ends[0].Receive(h.now, addresses[1], bytes.Clone(m))
		if h.links != links {
			t.Error("the link changed")
		}
	})
}
