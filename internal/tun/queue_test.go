package tun

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"refrain/internal/packet"
)

// A fakeKernel gives back the packets that it has been written.
type fakeKernel struct {
	packets [][]byte
	picky   bool // as Linux 6.6.44 is
}

func (k *fakeKernel) file() int { return -1 }

func (k *fakeKernel) read(into []byte) (n int) {
	if len(k.packets) > 0 {
		n, k.packets = copy(into, k.packets[0]), k.packets[1:]
	}
	return n
}

func (k *fakeKernel) write(parts [][]byte) bool {
	written := slices.Concat(parts...)
	if len(written) < offloadSize+packet.IPv4Size {
		return false
	}
	var o offload
	o.read(written)
	if k.picky && o.kind != whole {
		if rest := (len(written) - offloadSize) % o.segmentSize; rest > 0 && rest <= o.checksumFrom+o.checksumAt+2 {
			return false
		}
	}
	k.packets = append(k.packets, written)
	return true
}

func fakeQueue(k *fakeKernel, mtu int32) *Queue {
	limit := new(atomic.Int32)
	limit.Store(mtu)
	return newQueue(k, 1514, limit)
}

// train returns the segments of a payload, as a host without offloads would send them.
func train(v6 bool, size int, payload []byte) (frames [][]byte) {
	e := packet.Envelope{From: netip.MustParseAddrPort("10.0.0.1:5"), To: netip.MustParseAddrPort("10.0.0.2:6")}
	protocolAt := 23
	if v6 {
		e = packet.Envelope{From: netip.MustParseAddrPort("[fd00::1]:5"), To: netip.MustParseAddrPort("[fd00::2]:6")}
		protocolAt = 20
	}
	transport := e.Size() - packet.UDPSize
	for part := range slices.Chunk(payload, size) {
		frame := append(make([]byte, transport+32), part...)
		e.Wrap(frame)
		frame[protocolAt] = packet.TCP
		if !v6 {
			be.PutUint16(frame[18:], uint16(0xfffe+len(frames)))
		}
		be.PutUint32(frame[transport+sequenceAt:], uint32(1<<32-2000+len(frames)*size))
		frame[transport+12], frame[transport+flagsAt] = 8<<4, ack
		frames = append(frames, frame)
	}
	frames[len(frames)-1][transport+flagsAt] |= psh
	for _, frame := range frames {
		packet.Describe(frame).SetChecksums(frame)
	}
	return frames
}

func send(q *Queue, frames [][]byte) {
	for _, frame := range frames {
		q.Send(copy(q.Buffer(), frame))
	}
	q.Flush()
}

func receive(q *Queue, batch int) (frames [][]byte) {
	for room := make([][]byte, batch); ; {
		n := q.Receive(room)
		if n == 0 {
			return frames
		}
		for _, frame := range room[:n] {
			frames = append(frames, bytes.Clone(frame))
		}
	}
}

func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestEveryTailIsJoinedAndCutAgain(t *testing.T) {
	const size = 1400
	payload := noise(3 * size)
	for variant := range 4 {
		k := &fakeKernel{picky: variant&1 != 0}
		q, singly := fakeQueue(k, 1500), 0
		for tail := 1; tail <= size; tail++ {
			frames := train(variant&2 != 0, size, payload[:2*size+tail])
			send(q, frames)
			singly += len(k.packets) / len(frames)
			if got := receive(q, 1+tail%3); !slices.EqualFunc(got, frames, bytes.Equal) {
				t.Fatalf("variant %d, tail %d: %d other frames came back", variant, tail, len(got))
			}
		}
		if singly > 0 != k.picky || singly > 60 {
			t.Errorf("variant %d: %d trains went a segment at a time", variant, singly)
		}
	}
}

func TestALongTrainBecomesSeveralPackets(t *testing.T) {
	for size, want := range map[int]int{1400: 3, 100: 2} {
		k, frames := &fakeKernel{}, train(true, size, noise(100*size))
		q := fakeQueue(k, 1500)
		send(q, frames)
		if n := len(k.packets); n != want || !slices.EqualFunc(receive(q, 64), frames, bytes.Equal) {
			t.Errorf("segments of %d have made %d packets, or have changed", size, n)
		}
	}
}

func TestAChangedByteIsNeverMadeGood(t *testing.T) {
	for _, v6 := range []bool{false, true} {
		for which := range 3 {
			for at := packet.EthernetSize + 1; at < 100; at++ {
				k, frames := &fakeKernel{}, train(v6, 40, noise(150))
				if at >= len(frames[which]) {
					continue
				}
				frames[which][at] ^= 0x10
				q := fakeQueue(k, 1500)
				send(q, frames)
				got := receive(q, 64)
				if len(got) != len(frames) || !bytes.Equal(got[which], frames[which]) {
					t.Errorf("IPv6 %v: byte %d of segment %d has not stayed as it was", v6, at, which)
				}
			}
		}
	}
}

func TestSYNsOfferNoMoreThanTheMTU(t *testing.T) {
	for mtu, want := range map[int32]uint16{1500: 1460, 1420: 1380} {
		syn := train(false, 1, []byte{0})[0]
		syn[34+flagsAt] = 2
		copy(syn[34+packet.TCPSize:], []byte{2, 4, 1460 >> 8, 1460 & 0xff})
		packet.Describe(syn).SetChecksums(syn)
		for _, mtus := range [][2]int32{{mtu, 1500}, {1500, mtu}} {
			k := &fakeKernel{}
			send(fakeQueue(k, mtus[0]), [][]byte{syn})
			got := receive(fakeQueue(k, mtus[1]), 1)[0]
			if mss := be.Uint16(got[34+packet.TCPSize+2:]); mss != want || !packet.Describe(got).ChecksumIsRight(got) {
				t.Errorf("with MTUs of %v, the MSS is %d", mtus, mss)
			}
		}
	}
}

func FuzzReceive(f *testing.F) {
	for _, v6 := range []bool{false, true} {
		k := &fakeKernel{}
		send(fakeQueue(k, 1500), train(v6, 30, noise(100)))
		f.Add(k.packets[0])
	}
	k := &fakeKernel{}
	q := fakeQueue(k, 1400)
	f.Fuzz(func(t *testing.T, given []byte) {
		k.packets = [][]byte{given}
		for _, frame := range receive(q, 64) {
			if len(frame) > q.maxFrame {
				t.Fatal(len(frame))
			}
		}
	})
}

func FuzzFlush(f *testing.F) {
	for _, v6 := range []bool{false, true} {
		frames := train(v6, 30, noise(50))
		f.Add(frames[0], frames[1])
	}
	k := &fakeKernel{}
	q := fakeQueue(k, 1500)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		k.packets = nil
		_, before := q.Offloaded()
		send(q, [][]byte{first, second})
		if _, joined := q.Offloaded(); joined > before {
			got := receive(q, 64)
			at := packet.Describe(first).Transport
			if len(got) != 2 || !bytes.Equal(got[0][at+18:], first[at+18:]) || !bytes.Equal(got[1][at:at+16], second[at:at+16]) {
				t.Fatalf("% x", got)
			}
		}
	})
}
