package repair

import (
	"math/bits"
	"slices"
	"time"

	"refrain/internal/mem"
	"refrain/internal/protocol"
)

const leastCopies = 16

// A buffer has the messages of one datagram.
type buffer = mem.Buffer

func messagesOf(b *buffer) *[protocol.MaxDatagram]byte { return (*[protocol.MaxDatagram]byte)(b[:]) }

// A retransmitBuffer holds the messages of each datagram until it has arrived or is given up.
type retransmitBuffer struct {
	account  *mem.Account
	spares   *mem.Spares
	free     int // buffers that the account has paid for, and that hold no copy
	filling  *buffer
	copies   mem.Ring[keptCopy]
	count    int           // of those
	lastSent time.Duration // when one last left, or its parity
	// reordersUntil is how long a gap is given time to close by itself.
	reordersUntil time.Duration

	due     []uint64 // numbers to send again
	dueFrom int
}

type keptCopy struct {
	number  uint64 // or zero
	firstAt time.Duration
	sentAt  time.Duration // of its last chance to arrive; never while another is due
	buffer  *buffer
	size    uint16
	tries   uint8 // after the first
}

func (k *retransmitBuffer) start(account *mem.Account) {
	k.account, k.filling = account, new(buffer)
	k.copies, k.spares = make(mem.Ring[keptCopy], leastCopies), new(mem.Spares)
	if account != nil && account.Spares != nil {
		k.spares = account.Spares
	}
}

func (c *keptCopy) messages() []byte { return c.buffer[:c.size] }

// find returns nil if the datagram is kept no longer.
func (k *retransmitBuffer) find(number uint64) *keptCopy {
	if c := k.copies.At(number); c.number == number {
		return c
	}
	return nil
}

func (k *retransmitBuffer) forget(c *keptCopy) {
	if c != nil && c.number != 0 {
		*k.spares = append(*k.spares, c.buffer)
		k.free++
		c.number, c.buffer = 0, nil
		k.count--
	}
}

// add returns nil if there is no memory for the copy.
func (k *retransmitBuffer) add(now time.Duration, number uint64, size int) *keptCopy {
	for k.copies.At(number).number != 0 && len(k.copies) < wide && k.account.Take(k.copies.Bytes()) {
		k.rehash(2 * len(k.copies))
	}
	c := k.copies.At(number)
	k.forget(c)
	if k.free == 0 {
		if !k.account.Take(protocol.MaxDatagram) {
			return nil
		}
		k.free++
	}
	*c = keptCopy{number: number, firstAt: now, sentAt: now, buffer: k.filling, size: uint16(size)}
	k.count++
	k.lastSent = now
	k.free--
	k.filling = k.nextBuffer()
	return c
}

func (k *retransmitBuffer) nextBuffer() *buffer {
	spares := *k.spares
	last := len(spares) - 1
	if last < 0 {
		return new(buffer)
	}
	if last > 0 { // a round trip's buffers do not stay in the nearest cache
		mem.FetchBytes(spares[last-1][:protocol.MaxDatagram])
	}
	*k.spares = spares[:last]
	return spares[last]
}

// rehash does nothing if two copies would meet in a ring of that size.
func (k *retransmitBuffer) rehash(size int) {
	resized := make(mem.Ring[keptCopy], size)
	for _, c := range k.copies {
		if c.number == 0 {
			continue
		}
		if resized.At(c.number).number != 0 {
			return
		}
		*resized.At(c.number) = c
	}
	k.copies = resized
}

// trim keeps as many free buffers as there are copies.
func (k *retransmitBuffer) trim() (bytes int) {
	if excess := k.free - k.count; excess > 0 {
		kept := max(len(*k.spares)-excess, 0)
		clear((*k.spares)[kept:cap(*k.spares)])
		*k.spares, k.free = (*k.spares)[:kept], k.count
	}
	if size := max(leastCopies, 4<<bits.Len(uint(k.count))); size < len(k.copies) {
		k.rehash(size)
	}
	if len(k.due) == 0 {
		k.due = nil
	}
	return k.copies.Bytes() + (k.count+k.free)*protocol.MaxDatagram
}

func (k *retransmitBuffer) schedule(number uint64) {
	if len(k.due) == wide {
		k.due, k.dueFrom = slices.Delete(k.due, 0, k.dueFrom), 0
	}
	if len(k.due) < wide {
		k.due = append(k.due, number)
	}
}

func (k *retransmitBuffer) nextDue() (number uint64) {
	number = k.due[k.dueFrom]
	k.dueFrom++
	if k.dueFrom == len(k.due) {
		k.due, k.dueFrom = k.due[:0], 0
	}
	return number
}

// Buffer returns where the next datagram's messages must be packed.
func (s *Sender) Buffer() *[protocol.MaxDatagram]byte {
	return messagesOf(s.kept.filling)
}

// Keep takes over that buffer, whose first size bytes have just been sent.
func (s *Sender) Keep(p Path, number uint64, size int, u Urgency) {
	c := s.kept.add(p.Now, number, size)
	s.Earn(size)
	if s.covers && c != nil {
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
	for k := &s.kept; len(k.due) > 0; {
		c := k.find(k.nextDue())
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
		return c.number, c.messages()
	}
	return 0, nil
}

// TailPingAt returns when to ask after the last datagrams of a burst, whose loss no later one would show.
func (s *Sender) TailPingAt(p Path, lastPing time.Duration) time.Duration {
	if s.kept.count == 0 {
		return never
	}
	wait := max(p.RoundTrip/4, 2*time.Millisecond)
	backoff := 1 + 2/s.Loss.meanBurst() // a burst may take many pings, or their answers
	return s.kept.lastSent + max(wait, time.Duration(backoff*float64(max(lastPing-s.kept.lastSent, 0))))
}
