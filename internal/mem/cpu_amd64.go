//go:build !noasm && !race

package mem

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/cpu"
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

//go:noescape
func streamLines(dst, src *byte, lines int)

func drain()

// Stream is copy for bytes that will not be read soon: whole cache lines go straight
// to memory, without being fetched first. Other cores may see them late, until Drain.
func Stream(dst, src []byte) int {
	n := min(len(dst), len(src))
	if n < 4*cacheLine || !cpu.X86.HasAVX {
		return copy(dst, src)
	}
	head := int(-uintptr(unsafe.Pointer(&dst[0])) % cacheLine)
	lines := (n - head) / cacheLine
	tail := head + lines*cacheLine
	streamLines(&dst[head], &src[head], lines)
	copy(dst[:head], src)
	copy(dst[tail:n], src[tail:])
	return n
}

// Drain keeps later stores behind those of Stream.
func Drain() { drain() }
