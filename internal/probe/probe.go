// Package probe lets the analyzer, the benchmarks and the simulator look inside a running end.
// Hooks are called on the workers' threads.
package probe

import (
	"time"

	"refrain/cache"
	"refrain/internal/disk"
	"refrain/workers"
)

// Hooks are all optional.
type Hooks struct {
	// DropWhileDown takes the frames that would wait for the tunnel. With it, the queue drops none for waiting too long.
	DropWhileDown func(frame []byte)
	// RepairUnpaced repairs even without wan-rate, for a path that is never congested.
	RepairUnpaced bool
	// Released hides from the peer all that the first release could not do.
	Released bool
	// Version, if set, is the newest protocol that the end speaks.
	Version int
	// LacksAES makes the end ask for ChaCha20-Poly1305.
	LacksAES bool
	// Busy, if set, stands in for the time that a worker has spent on work.
	Busy func(worker int) time.Duration
	// Connections, if set, is the size of each worker's table for accelerate.
	Connections int
	// Record sees each frame that is encoded, and its share of its record. It may ask for the numbers of the datagrams that carry that.
	Record func(frame []byte, lane, size int) (placed func(first, last uint64))
	// Keyless sees each datagram that comes before its keys, or after them.
	Keyless func(datagram []byte)
	// Match sees each reference: n bytes from start in frame.
	Match func(frame []byte, start, n int)
	// Stores is given the stores of both directions.
	Stores func(*cache.Store, *cache.Mirror)
	// Step is given each worker's step, for running the workers apart from each other.
	Step func(workers.Step)
	// DiskStalled says when the disk of a cache that is run by steps has stopped.
	DiskStalled func() bool
	// Disk stands in for the folder that store-dir names, and SaveEvery for the pause between two passes over the stores.
	Disk      disk.Device
	SaveEvery time.Duration
	// FirstNumber starts the count of datagrams. It must be the same at both ends.
	FirstNumber uint64
}
