//go:build !noasm

package mem

import (
	"sync/atomic"
	"unsafe"
)

//go:noescape
func prefetch(lines []uintptr)

// Publish stores value after all earlier loads and stores. Unlike word.Store it does
// not wait for those to leave the core, so a later load may pass it: see Fence.
func Publish(word *atomic.Uint64, value uint64) { *(*uint64)(unsafe.Pointer(word)) = value }

// Fence keeps later loads behind what has been published.
func Fence() {
	var word atomic.Uint32
	word.Store(0)
}
