// Package probe lets the analyzer and the simulator look inside a running end.
// Hooks are called on the workers' threads.
package probe

import "refrain/cache"

// Hooks are all optional.
type Hooks struct {
	// Record sees each record that is sent, with the numbers of the datagrams that carry it.
	Record func(lane int, record []byte, first, last uint64)
	// Match sees each reference: n bytes from start in frame.
	Match func(frame []byte, start, n int)
	// Mirror is given the receiving side's store.
	Mirror func(*cache.Mirror)
	// FirstNumber starts the count of datagrams. It must be the same at both ends.
	FirstNumber uint64
}
