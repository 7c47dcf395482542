package tun

import (
	"sync/atomic"

	"refrain/internal/packet"
)

const (
	receivedFrames = 64
	sentFrames     = 384
	// usualMTU needs no help from the segment size that SYNs offer.
	usualMTU = 1500
)

// A kernel is the other side of a queue.
type kernel interface {
	// read returns zero if no packet waits.
	read(into []byte) int
	write(parts [][]byte) (ok bool)
	file() int
}

// A Queue is one of the device's. It has the methods of a receiver and a sender in package dataplane.
type Queue struct {
	kernel   kernel
	maxFrame int
	mtu      *atomic.Int32

	packet   [packet.EthernetSize + packet.IPv6Size + maxPacket]byte
	splitter splitter
	in       []byte

	out    []byte
	queued [][]byte
	head   [maxHeaders]byte
	parts  [1 + maxJoined][]byte

	unreadable, refused atomic.Uint64
	cut, joined         atomic.Uint64
}

func newQueue(k kernel, maxFrame int, mtu *atomic.Int32) *Queue {
	return &Queue{
		kernel: k, maxFrame: maxFrame, mtu: mtu,
		in: make([]byte, receivedFrames*maxFrame), out: make([]byte, sentFrames*maxFrame), queued: make([][]byte, 0, sentFrames),
	}
}

// Receive fills frames with what the host has routed to the device.
func (q *Queue) Receive(frames [][]byte) (n int) {
	for n < min(len(frames), receivedFrames) {
		if q.splitter.left > 0 {
			frames[n] = q.splitter.next(q.in[n*q.maxFrame:][:q.maxFrame:q.maxFrame])
			n++
		} else if !q.readPacket() {
			break
		}
	}
	return n
}

// Midway reports whether the last batch has ended within a packet.
func (q *Queue) Midway() bool { return q.splitter.left > 0 }

func (q *Queue) readPacket() bool {
	const at = packet.EthernetSize - offloadSize
	size := q.kernel.read(q.packet[at:])
	if size == 0 {
		return false
	}
	s := &q.splitter
	switch {
	case !s.start(q.packet[:at+size], q.maxFrame):
		q.unreadable.Add(1)
	case isOwnReport(s.frame, &s.layout) || isRedirect(s.frame, &s.layout):
		s.left = 0
	case s.left > 1:
		q.cut.Add(uint64(s.left))
	default:
		q.clampMSS(s.frame, &s.layout)
	}
	return true
}

// isOwnReport is true of what the kernel says of its multicast groups from no address. That is no host's packet, and no peer would take it.
func isOwnReport(frame []byte, l *packet.Layout) bool {
	if l.Protocol != packet.ICMPv6 {
		return false
	}
	source, _ := l.Addresses(frame)
	return source.IsUnspecified()
}

// isRedirect is true of the kernel's advice to a branch that another is on the same link, which it is not.
func isRedirect(frame []byte, l *packet.Layout) bool {
	const redirect, redirect6 = 5, 137
	if l.Fragment || l.Transport >= len(frame) {
		return false
	}
	return l.Protocol == packet.ICMP && frame[l.Transport] == redirect || l.Protocol == packet.ICMPv6 && frame[l.Transport] == redirect6
}

// clampMSS keeps TCP going where the MTU is lower than the hosts', and ICMP does not get through to tell them.
func (q *Queue) clampMSS(frame []byte, l *packet.Layout) {
	if mtu := int(q.mtu.Load()); mtu < usualMTU {
		l.ClampMSS(frame, packet.EthernetSize+mtu)
	}
}

// Fits reports whether n more frames can be sent.
func (q *Queue) Fits(n int) bool { return len(q.queued)+n <= sentFrames }

// Buffer returns the space for the next frame, or nil.
func (q *Queue) Buffer() []byte {
	if !q.Fits(1) {
		return nil
	}
	return q.out[len(q.queued)*q.maxFrame:][:q.maxFrame:q.maxFrame]
}

// Send queues the first n bytes of the last Buffer.
func (q *Queue) Send(n int) { q.queued = append(q.queued, q.Buffer()[:n]) }

// Flush hands the host what has been sent. The kernel never asks it to wait.
func (q *Queue) Flush() (unfinished bool) {
	for frames := q.queued; len(frames) > 0; {
		var l packet.Layout
		l.Parse(frames[0])
		q.clampMSS(frames[0], &l)
		n := joinable(frames, &l)
		// Linux 6.6.44 refuses a joined packet for some lengths of its tail.
		if n == 1 || !q.writeJoined(frames[:n], &l) {
			q.writeEach(frames[:n])
		}
		frames = frames[n:]
	}
	q.queued = q.queued[:0]
	return false
}

func (q *Queue) writeJoined(frames [][]byte, l *packet.Layout) (ok bool) {
	parts := append(q.parts[:0], joinedHead(&q.head, frames, *l))
	for _, frame := range frames {
		parts = append(parts, frame[l.Payload:])
	}
	if !q.kernel.write(parts) {
		return false
	}
	q.joined.Add(uint64(len(frames)))
	return true
}

func (q *Queue) writeEach(frames [][]byte) {
	for _, frame := range frames {
		frame = frame[min(packet.EthernetSize-offloadSize, len(frame)):]
		clear(frame[:min(offloadSize, len(frame))])
		if !q.kernel.write(append(q.parts[:0], frame)) {
			q.refused.Add(1)
		}
	}
}

// File returns the descriptor, which is readable while packets wait.
func (q *Queue) File() int { return q.kernel.file() }

// Drops returns how many packets could not be made frames, and how many frames the kernel has refused.
func (q *Queue) Drops() (receive, send uint64) { return q.unreadable.Load(), q.refused.Load() }

// Offloaded returns how many frames have been cut from longer packets, and how many joined to such.
func (q *Queue) Offloaded() (cut, joined uint64) { return q.cut.Load(), q.joined.Load() }
