package mem

import "unsafe"

const cacheLine = 64

// A Prefetcher gathers addresses and asks for them all at once. A prefetch that
// misses the TLB holds up what follows it, so only those in one tight loop overlap:
// each then costs about a tenth as much. The zero Prefetcher is ready.
type Prefetcher struct {
	count uint8
	lines [256]uintptr
}

func (f *Prefetcher) add(address uintptr) {
	f.lines[f.count] = address
	if f.count++; f.count == 0 {
		prefetch(f.lines[:])
	}
}

// Want adds the cache line at p.
func Want[T any](f *Prefetcher, p *T) { f.add(uintptr(unsafe.Pointer(p))) }

// WantBytes adds every cache line of b.
func (f *Prefetcher) WantBytes(b []byte) {
	start := uintptr(unsafe.Pointer(unsafe.SliceData(b)))
	for line := start &^ (cacheLine - 1); line < start+uintptr(len(b)); line += cacheLine {
		f.add(line)
	}
}

// Fetch starts to load what has been added.
func (f *Prefetcher) Fetch() {
	if f.count > 0 {
		prefetch(f.lines[:f.count])
		f.count = 0
	}
}
