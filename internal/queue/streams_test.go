package queue

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"refrain/internal/packet"
)

func datagram(port uint16, payload []byte) []byte {
	host := netip.MustParseAddr("10.0.0.1")
	envelope := packet.Envelope{From: netip.AddrPortFrom(host, port), To: netip.AddrPortFrom(host.Next(), 5004)}
	frame := append(make([]byte, envelope.Size()), payload...)
	envelope.Wrap(frame)
	return frame
}

// A script drives a queue by its bytes, with streams that break every rule.
type script struct {
	*Queue
	testing.TB
	now            time.Duration
	pushed, popped uint32
	expired        int
	newest         map[uint16]uint32 // frame popped, by port
}

func (s *script) push(port uint16, payload []byte, fragment bool) {
	frame := datagram(port, payload)
	s.pushed++
	binary.BigEndian.PutUint32(frame, s.pushed)
	if fragment {
		frame[20] = 0x20
	}
	s.Queue.push(s.now, frame)
}

func (s *script) pop() bool {
	frame := s.Queue.pop(s.now)
	if frame == nil {
		return false
	}
	s.charge(len(frame))
	s.popped++
	number, port := binary.BigEndian.Uint32(frame), binary.BigEndian.Uint16(frame[34:])
	if number <= s.newest[port] {
		s.Fatalf("frame %d came after frame %d", number, s.newest[port])
	}
	s.newest[port] = number
	return true
}

func ts(start ...byte) []byte { return append(start, bytes.Repeat([]byte{0xff}, 188-len(start))...) }

func (s *script) do(action, detail byte) {
	slice := [][]byte{{0x65, 0x88}, {0x41, 0x9a}, {0x01, 0x9e}, {0x09, 0xf0}}[detail%4]
	switch port := uint16(detail >> 6); action % 16 {
	case 0, 1, 2, 3:
		rtp := binary.BigEndian.AppendUint16([]byte{0x80, 96}, uint16(s.pushed))
		rtp = binary.BigEndian.AppendUint64(rtp, uint64(s.pushed/3)<<32)
		s.push(port, append(rtp, slice[0]&0xe0|28, slice[0]&0x1f|0x80, slice[1]), action == 0 && detail == 0)
	case 4, 5, 6:
		table := ts(0x47, 0x50, 0, 0x10, 0, 2, 0xb0, 18, 0, 1, 0xc1, 0, 0, 0xe1, 0, 0xf0, 0, 0x1b, 0xe1, 0, 0xf0, 0)
		picture := ts(0x47, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5, 0x21, 0, 1, 0, 1, 0, 0, 1, slice[0], slice[1])
		s.push(2+port, append(table, picture...)[:376-int(action>>7)*int(detail)], false)
	case 7, 8, 9, 10:
		s.pop()
	case 11, 12:
		s.now += time.Duration(detail) * time.Millisecond / 2
	case 13:
		s.now += time.Duration(detail/254) * 6 * time.Second
	case 14:
		s.expired += s.Expire(s.now - time.Second)
	case 15:
		if detail < 6 {
			s.Configure(Options{Rate: int(detail%2) * 50e3, Scheme: Scheme(detail % 3)})
		} else if detail < 64 {
			s.Configure(Options{Rate: 50e3})
		}
	}
}

func runScript(t testing.TB, actions []byte) Counters {
	s := script{Queue: newQueue(newMemory(make([]byte, 400*500), 500), nil), TB: t, newest: map[uint16]uint32{}}
	s.Configure(Options{Rate: 50e3})
	for ; len(actions) >= 2; actions = actions[2:] {
		s.do(actions[0], actions[1])
	}
	s.now += headerWait
	for s.pop() {
		s.now += time.Millisecond
	}
	c := s.Counters
	if s.Len() > 0 || uint64(s.pushed-s.popped) != c.Late+c.Overflowed+c.Discarded+uint64(s.expired) {
		t.Fatalf("of %d frames, %d left, %d wait, %d expired and %+v", s.pushed, s.popped, s.Len(), s.expired, c)
	}
	return c
}

func TestStreamsKeepTheirOrderAndCountEveryFrame(t *testing.T) {
	for seed := range byte(20) {
		actions := make([]byte, 40_000)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(actions)
		if c := runScript(t, actions); min(c.Discarded, c.CutBytes, c.PicturesSent) == 0 {
			t.Errorf("seed %d did too little: %+v", seed, c)
		}
	}
}

func FuzzStreams(f *testing.F) {
	f.Add(bytes.Repeat([]byte{1, 1, 4, 2, 4, 0, 11, 200, 7, 0}, 30))
	f.Fuzz(func(t *testing.T, actions []byte) { runScript(t, actions) })
}

func TestVideoIsQueuedWithoutAllocating(t *testing.T) {
	q := newQueue(newMemory(make([]byte, 400*500), 500), nil)
	q.Configure(Options{Rate: 50e3})
	table := ts(0x47, 0x50, 0, 0x10, 0, 2, 0xb0, 18, 0, 1, 0xc1, 0, 0, 0xe1, 0, 0xf0, 0, 0x1b, 0xe1, 0, 0xf0, 0)
	picture := ts(0x47, 0x41, 0, 0x10, 0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5, 0x21, 0, 1, 0, 1, 0, 0, 1, 0x65, 0x88)
	inTS := datagram(1, append(table, picture...))
	inRTP := datagram(2, []byte{0x80, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0x7c, 0x85, 0x88})
	var now time.Duration
	allocations := testing.AllocsPerRun(500, func() {
		now += 40 * time.Millisecond
		binary.BigEndian.PutUint32(inRTP[44:], uint32(now/time.Millisecond)*0x10001)
		q.push(now, inTS)
		q.push(now, inRTP)
		q.charge(len(q.pop(now)))
	})
	if allocations > 0 || len(q.videos) != 2 || q.Counters.PicturesDropped == 0 {
		t.Errorf("%v allocations, %d videos, %+v", allocations, len(q.videos), q.Counters)
	}
}

// camera sends H.264 in RTP at 25 pictures a second, each at once, and serves the queue at the given rate.
func camera(q *Queue, start time.Duration, rate, seconds, group, keyPackets int) {
	q.Configure(Options{Rate: rate})
	free, first := start, int(start/(40*time.Millisecond))
	for n := first; n < first+25*seconds; n++ {
		now := time.Duration(n) * 40 * time.Millisecond
		header, packets := []byte{0x5c, 0x81, 0x9a}, 2
		if n%group == 0 {
			header, packets = []byte{0x7c, 0x85, 0x88}, keyPackets
		}
		for i := range packets {
			rtp := binary.BigEndian.AppendUint16([]byte{0x80, 96}, uint16(n*keyPackets+i))
			rtp = binary.BigEndian.AppendUint64(rtp, uint64(n)<<32)
			q.push(now, datagram(1, append(append(rtp, header...), make([]byte, 1400)...)))
		}
		for free = max(free, now); free < now+40*time.Millisecond; {
			frame := q.pop(free)
			if frame == nil {
				free += time.Millisecond
				continue
			}
			q.charge(len(frame))
			free += time.Duration(8*(len(frame)+framing)) * time.Second / time.Duration(rate)
		}
	}
}

func TestAKeyPictureThatIsLateAloneDoesNotCostItsGroup(t *testing.T) {
	q := newQueue(newMemory(make([]byte, 8<<20), 1522), nil)
	camera(q, 0, 1e6, 4, 100, 60) // the first key has half gone by the time that the stream is recognised
	q.Counters = Counters{}
	camera(q, 4*time.Second, 1e6, 60, 100, 60)
	if c := q.Counters; c.PicturesDropped > 0 || c.PicturesSent < 1400 {
		t.Errorf("%+v", c)
	}
}

func TestAStreamComesBackWhenTheRateDoes(t *testing.T) {
	q := newQueue(newMemory(make([]byte, 8<<20), 1522), nil)
	camera(q, 0, 100e3, 20, 50, 40)
	camera(q, 20*time.Second, 5e6, 10, 50, 40)
	before := q.Counters
	camera(q, 30*time.Second, 5e6, 10, 50, 40)
	if before.PicturesDropped == 0 || q.Counters.PicturesDropped > before.PicturesDropped {
		t.Errorf("%+v, then %+v", before, q.Counters)
	}
}
