//go:build !amd64 || noasm || race

package mem

import "sync/atomic"

// These also serve the race detector, which takes the plain stores of amd64 for races.

func prefetch([]uintptr) {}

// Publish stores value after all earlier loads and stores.
func Publish(word *atomic.Uint64, value uint64) { word.Store(value) }

// Fence keeps later atomic loads behind what has been published, as Publish has done here.
func Fence() {}

// Stream is copy for bytes that will not be read soon.
func Stream(dst, src []byte) int { return copy(dst, src) }

// Drain keeps later stores behind those of Stream.
func Drain() {}
