package repair

import (
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
)

const (
	keptBuffers = wide + 1 // one is being filled
	// SenderMemory holds the copies of what is sent.
	SenderMemory = keptBuffers * protocol.MaxDatagram
)

// A retransmitBuffer holds the messages of each datagram until it has arrived or is given up.
type retransmitBuffer struct {
	memory   []byte
	free     []uint16 // a stack, so that a short path stays in a few warm buffers
	filling  uint16
	ahead    mem.Prefetcher
	copies   [wide]keptCopy
	lastSent time.Duration // when one last left, or its parity
	// reordersUntil is how long a gap is given time to close by itself.
	reordersUntil time.Duration

	due              [wide]uint64 // numbers to send again
	dueHead, dueTail uint
}

type keptCopy struct {
	number  uint64 // or zero
	firstAt time.Duration
	sentAt  time.Duration // of its last chance to arrive; never while another is due
	buffer  uint16
	size    uint16
	tries   uint8 // after the first
}

func (k *retransmitBuffer) start(memory []byte) {
	k.memory = memory
	k.free = make([]uint16, 0, keptBuffers)
	for i := keptBuffers - 1; i > 0; i-- {
		k.free = append(k.free, uint16(i))
	}
}

func (k *retransmitBuffer) buffer(i uint16) *[protocol.MaxDatagram]byte {
	return (*[protocol.MaxDatagram]byte)(k.memory[int(i)*protocol.MaxDatagram:])
}

func (k *retransmitBuffer) messages(c *keptCopy) []byte { return k.buffer(c.buffer)[:c.size] }

// find returns nil if the datagram is kept no longer.
func (k *retransmitBuffer) find(number uint64) *keptCopy {
	if c := &k.copies[number%wide]; c.number == number {
		return c
	}
	return nil
}

func (k *retransmitBuffer) forget(c *keptCopy) {
	if c != nil && c.number != 0 {
		k.free = append(k.free, c.buffer)
		c.number = 0
	}
}

func (k *retransmitBuffer) add(now time.Duration, number uint64, size int) *keptCopy {
	c := &k.copies[number%wide]
	k.forget(c)
	*c = keptCopy{number: number, firstAt: now, sentAt: now, buffer: k.filling, size: uint16(size)}
	k.lastSent = now
	k.filling = k.free[len(k.free)-1]
	k.free = k.free[:len(k.free)-1]
	if len(k.free) > 0 { // a round trip's buffers do not stay in the nearest cache
		k.ahead.WantBytes(k.buffer(k.free[len(k.free)-1])[:])
		k.ahead.Fetch()
	}
	return c
}

func (k *retransmitBuffer) schedule(number uint64) {
	if k.dueTail-k.dueHead < wide {
		k.due[k.dueTail%wide] = number
		k.dueTail++
	}
}

// Buffer returns where the next datagram's messages must be packed.
func (s *Sender) Buffer() *[protocol.MaxDatagram]byte { return s.kept.buffer(s.kept.filling) }

// Keep takes over that buffer, whose first size bytes have just been sent.
func (s *Sender) Keep(p Path, number uint64, size int, u Urgency) {
	c := s.kept.add(p.Now, number, size)
	s.Earn(size)
	if s.covers {
		s.protect(p, c, u)
	}
}

// Forget gives a datagram up.
func (s *Sender) Forget(number uint64) { s.kept.forget(s.kept.find(number)) }

// Suspect takes word that a datagram has not come, although one that left at passed has, idle ago.
// If that shows it to be lost, it returns how often it has been.
func (s *Sender) Suspect(p Path, number uint64, passed, idle time.Duration) (losses int) {
	c := s.kept.find(number)
	if c == nil {
		return 0
	}
	if c.sentAt == c.firstAt {
		passed += idle + 1 // it has been overtaken, so it is in no queue
	}
	if p.Now < s.kept.reordersUntil {
		passed -= max(p.RoundTrip/16, 2*time.Millisecond)
	}
	if c.sentAt >= passed {
		return 0
	}
	c.sentAt = never
	s.kept.schedule(number)
	// Its flow has waited for two round trips now, and so few get here that a spare costs little.
	if c.tries > 0 {
		s.kept.schedule(number)
	}
	return 1 + int(c.tries)
}

// Arrived ends the keeping of a datagram. It reports whether one that was missing has turned out to be only late.
func (s *Sender) Arrived(p Path, number uint64, wasMissing bool) (late bool) {
	c := s.kept.find(number)
	if c == nil {
		return false
	}
	tooSoon := c.tries == 1 && c.sentAt != never && p.Now-c.sentAt < p.RoundTrip/2
	late = wasMissing && (c.sentAt == c.firstAt || tooSoon)
	if late {
		s.kept.reordersUntil = p.Now + LossMemory
	}
	s.kept.forget(c)
	return late
}

// NextResend returns a datagram that must be sent again now, or number zero.
func (s *Sender) NextResend(p Path) (number uint64, messages []byte) {
	for k := &s.kept; k.dueHead != k.dueTail; {
		c := k.find(k.due[k.dueHead%wide])
		k.dueHead++
		if c == nil {
			continue
		}
		if p.Now > c.firstAt+Timeout(p.RoundTrip) || int(c.size) > p.Room {
			k.forget(c)
			continue
		}
		c.tries = min(c.tries, 100) + 1
		c.sentAt, k.lastSent = p.Now, p.Now
		s.counters.Resent++
		s.counters.Bytes += uint64(int(c.size) + p.Wrapping)
		return c.number, k.messages(c)
	}
	return 0, nil
}

// TailPingAt returns when to ask after the last datagrams of a burst, whose loss no later one would show.
func (s *Sender) TailPingAt(p Path, lastPing time.Duration) time.Duration {
	if len(s.kept.free) == keptBuffers-1 {
		return never
	}
	wait := max(p.RoundTrip/4, 2*time.Millisecond)
	backoff := 1 + 2/s.Loss.meanBurst() // a burst may take many pings, or their answers
	return s.kept.lastSent + max(wait, time.Duration(backoff*float64(max(lastPing-s.kept.lastSent, 0))))
}
