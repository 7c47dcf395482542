// Package mem provides large zeroed regions outside the garbage collector's
// heap, and the few unchecked operations that the packet path needs on them.
// It keeps no state; a Region's owner decides who may touch its bytes.
package mem

import (
	"os"
	"sync/atomic"
	"unsafe"
)

// A Region is memory that stays in place until it is freed.
type Region struct {
	Bytes  []byte
	mapped []byte
}

// Populate makes the region resident, so that traffic meets no page faults.
func (r *Region) Populate() { Populate(r.Bytes) }

// Populate does that for a part of one, which may be in use.
func Populate(bytes []byte) {
	words := Slice[atomic.Uint32](bytes)
	for at := 0; at < len(words); at += os.Getpagesize() / 4 {
		words[at].Add(0) // a read would only map the shared page of zeros
	}
}

// Slice views b, which must be suitably aligned, as values that hold no pointers.
func Slice[T any](b []byte) []T {
	var element T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b))/unsafe.Sizeof(element))
}

// SizeOf returns the bytes that Slice needs for each value.
func SizeOf[T any]() int {
	var element T
	return int(unsafe.Sizeof(element))
}

// Touch makes a new slice resident. Page faults in the first burst of traffic would overflow a ring.
func Touch[T any](fresh []T) { clear(fresh) }
