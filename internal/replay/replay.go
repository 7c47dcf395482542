// Package replay remembers which of a lane's latest datagrams have come, and which of those have failed.
// A Window belongs to one goroutine.
package replay

import (
	"math/bits"

	"refrain/internal/protocol"
)

const size = protocol.WideWindow

// A Window covers the protocol.WideWindow numbers up to Highest.
type Window struct {
	First        uint64 // the number before the epoch's first
	Highest      uint64
	seen, failed bitmap
}

type bitmap [size / 64]uint64

func (b *bitmap) has(n uint64) bool { return b[n%size/64]>>(n%64)&1 != 0 }
func (b *bitmap) set(n uint64)      { b[n%size/64] |= 1 << (n % 64) }
func (b *bitmap) unset(n uint64)    { b[n%size/64] &^= 1 << (n % 64) }

// Has reports whether a datagram within the window has come.
func (w *Window) Has(number uint64) bool { return w.seen.has(number) }

// Add notes that one has.
func (w *Window) Add(number uint64) { w.seen.set(number) }

// Fail notes that one of its records did not have its full effect.
func (w *Window) Fail(number uint64) { w.failed.set(number) }

// Advance moves the window on to a new highest number.
func (w *Window) Advance(highest uint64) {
	for n := highest + 1 - min(highest-w.Highest, size); n <= highest; n++ {
		w.seen.unset(n)
		w.failed.unset(n)
	}
	w.Highest = highest
}

// Run returns the fate of a datagram and how many share it, going down, up to most.
func (w *Window) Run(number, most uint64) (came, failed bool, n uint64) {
	came, failed = w.seen.has(number), w.failed.has(number)
	for n < most {
		at := (number - n) % size
		others := (w.seen[at/64] ^ allIf(came) | (w.failed[at/64] ^ allIf(failed))) << (63 - at%64)
		if others != 0 {
			n += uint64(bits.LeadingZeros64(others))
			break
		}
		n += at%64 + 1
	}
	return came, failed, min(n, most)
}

func allIf(condition bool) uint64 {
	if condition {
		return ^uint64(0)
	}
	return 0
}
