package rate

import (
	"sync/atomic"
	"time"
)

const (
	// burst is how much unused time a pacer keeps, to make up for late wake-ups.
	burst = 3 * time.Millisecond
	// Framing is Ethernet's preamble, checksum and gap.
	Framing = 24
)

// TimeFor returns how long an Ethernet frame of n bytes takes at rate bits a second.
func TimeFor(n, rate int) time.Duration {
	return time.Duration((n + Framing) * 8 * int(time.Second) / rate)
}

// A Pacer shares a rate among workers. The zero Pacer is ready.
type Pacer struct{ free atomic.Int64 }

// Free returns when the link will have sent all that it has been charged with.
func (p *Pacer) Free() time.Duration { return time.Duration(p.free.Load()) }

// Credit returns for how many bytes the link has had time by now.
func (p *Pacer) Credit(now time.Duration, rate int) int {
	return int(min(now-p.Free(), burst).Seconds() * float64(rate) / 8)
}

// Forfeit gives up the unused time, which is for late wake-ups and not for a link that has been idle.
func (p *Pacer) Forfeit(now time.Duration) {
	if free := p.free.Load(); free < int64(now) {
		p.free.CompareAndSwap(free, int64(now)) // or another worker has just used it
	}
}

// Charge accounts for an Ethernet frame of n bytes.
func (p *Pacer) Charge(now time.Duration, n, rate int) {
	for cost := int64(TimeFor(n, rate)); ; {
		if free := p.free.Load(); p.free.CompareAndSwap(free, max(free, int64(now-burst))+cost) {
			return
		}
	}
}
