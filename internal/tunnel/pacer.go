package tunnel

import (
	"sync/atomic"
	"time"
)

const (
	// burst is how much unused time a pacer keeps, to make up for late wake-ups.
	burst = 3 * time.Millisecond
	// framing is Ethernet's preamble, checksum and gap.
	framing = 24
)

// A Pacer shares a rate among lanes. The zero Pacer is ready.
type Pacer struct{ free atomic.Int64 }

// Free returns when the link will have sent all that it has been charged with.
func (p *Pacer) Free() time.Duration { return time.Duration(p.free.Load()) }

// Charge accounts for an Ethernet frame of n bytes at rate bits a second.
func (p *Pacer) Charge(now time.Duration, n, rate int) {
	for cost := int64((n + framing) * 8 * int(time.Second) / rate); ; {
		if free := p.free.Load(); p.free.CompareAndSwap(free, max(free, int64(now-burst))+cost) {
			return
		}
	}
}
