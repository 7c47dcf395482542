package tunnel

import (
	"time"

	"refrain/internal/mem"
)

const (
	keptBuffers = wide + 1 // one is being filled
	keptMemory  = keptBuffers * MaxDatagram
)

// keeper holds the messages of each kept datagram until it has arrived or is given up.
type keeper struct {
	memory   []byte
	free     []uint16 // a stack, so that a short path stays in a few warm buffers
	filling  uint16
	ahead    mem.Prefetcher
	copies   [wide]keptCopy
	lastKept time.Duration // when one last left, or its parity
	// reordersUntil is how long a gap is given time to close by itself.
	reordersUntil time.Duration

	due              [wide]uint64 // numbers to send again
	dueHead, dueTail uint
}

type keptCopy struct {
	number uint64        // or zero
	sentAt time.Duration // of its last chance to arrive; never while another is due
	buffer uint16
	size   uint16
	tries  uint8 // after the first
}

func (k *keeper) start(memory []byte) {
	k.memory = memory
	k.free = make([]uint16, 0, keptBuffers)
	for i := keptBuffers - 1; i > 0; i-- {
		k.free = append(k.free, uint16(i))
	}
}

func (k *keeper) buffer(i uint16) *[MaxDatagram]byte {
	return (*[MaxDatagram]byte)(k.memory[int(i)*MaxDatagram:])
}

func (k *keeper) messages(c *keptCopy) []byte { return k.buffer(c.buffer)[:c.size] }

// copyOf returns nil if the datagram is kept no longer.
func (k *keeper) copyOf(number uint64) *keptCopy {
	if c := &k.copies[number%wide]; c.number == number {
		return c
	}
	return nil
}

func (k *keeper) forget(c *keptCopy) {
	if c != nil && c.number != 0 {
		k.free = append(k.free, c.buffer)
		c.number = 0
	}
}

// keep takes over the buffer of the datagram that has just been sealed.
func (l *Lane) keep() {
	c := &l.copies[l.number%wide]
	l.forget(c)
	*c = keptCopy{number: l.number, sentAt: l.now, buffer: l.filling, size: uint16(l.length)}
	l.lastKept = l.now
	l.earn(l.length)
	l.filling = l.free[len(l.free)-1]
	l.free = l.free[:len(l.free)-1]
	l.plain = l.buffer(l.filling)
	if len(l.free) > 0 { // a round trip's buffers do not stay in the nearest cache
		l.ahead.WantBytes(l.buffer(l.free[len(l.free)-1])[:])
		l.ahead.Fetch()
	}
	if l.headroom > 0 {
		l.protect(c)
	}
}

// suspect takes word that a kept datagram has not come, although one that left at passed has, idle ago.
func (l *Lane) suspect(number uint64, passed, idle time.Duration) {
	l.reportUntil = l.now + lossMemory
	c, e := l.copyOf(number), l.entry(number)
	if c == nil {
		return
	}
	if c.sentAt == e.at {
		passed += idle + 1 // it has been overtaken, so it is in no queue
	}
	if l.now < l.reordersUntil {
		passed -= max(l.roundTrip/16, 2*time.Millisecond)
	}
	if c.sentAt >= passed {
		return
	}
	if c.tries == 0 {
		l.noteLoss(1)
	} else {
		l.Feedback.Passed += l.wireSize(e)
		l.path.lost(e, l.now)
	}
	c.sentAt = never
	l.sendAgain(number)
	// Its flow has waited for two round trips now, and so few get here that a spare costs little.
	if c.tries > 0 {
		l.sendAgain(number)
	}
}

// arrived ends the keeping of a datagram. One that was missing may turn out to have been only late.
func (l *Lane) arrived(number uint64, wasMissing bool) {
	c, e := l.copyOf(number), l.entry(number)
	if c == nil {
		return
	}
	tooSoon := c.tries == 1 && c.sentAt != never && l.now-c.sentAt < l.roundTrip/2
	if wasMissing && (c.sentAt == e.at || tooSoon) {
		l.reordersUntil = l.now + lossMemory
		e.resent = false
	}
	l.forget(c)
}

func (k *keeper) sendAgain(number uint64) {
	if k.dueTail-k.dueHead < wide {
		k.due[k.dueTail%wide] = number
		k.dueTail++
	}
}

func (l *Lane) resendNext() (sent bool) {
	for l.dueHead != l.dueTail {
		c := l.copyOf(l.due[l.dueHead%wide])
		l.dueHead++
		if c == nil {
			continue
		}
		e := l.entry(c.number)
		if l.now > e.at+l.repairTimeout() || int(e.size) > l.Size() {
			l.forget(c)
			continue
		}
		l.transmit(c.number, resent, l.messages(c))
		e.resent = true
		c.tries = min(c.tries, 100) + 1
		c.sentAt, l.lastKept = l.now, l.now
		l.Counters.Repair.Resent++
		l.Counters.Repair.Bytes += uint64(int(e.size) + l.Options.Wrapping)
		return true
	}
	return false
}

// tailPingAt returns when to ask after the last datagrams of a burst, whose loss no later one would show.
func (l *Lane) tailPingAt() time.Duration {
	if !l.repairing || l.now >= l.reportUntil || len(l.free) == keptBuffers-1 {
		return never
	}
	wait := max(l.roundTrip/4, 2*time.Millisecond)
	backoff := 1 + 2/l.loss.meanBurst() // a burst may take many pings, or their answers
	return l.lastKept + max(wait, time.Duration(backoff*float64(max(l.lastPing-l.lastKept, 0))))
}
