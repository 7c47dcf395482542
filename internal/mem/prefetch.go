package mem

import "unsafe"

const (
	cacheLine = 64
	maxLines  = 512 // as many as fill a first-level cache; more push out the earliest
)

// A Prefetcher gathers addresses and asks for them all at once. A prefetch that
// misses the TLB holds up what follows it, so only those in one tight loop overlap:
// each then costs about a tenth as much. The zero Prefetcher is ready.
type Prefetcher struct {
	count uint
	lines [maxLines]uintptr
}

// Want adds the cache line at p.
func Want[T any](f *Prefetcher, p *T) {
	f.lines[f.count%maxLines] = uintptr(unsafe.Pointer(p))
	f.count++
}

// WantBytes adds every cache line of b.
func (f *Prefetcher) WantBytes(b []byte) {
	start, count := uintptr(unsafe.Pointer(unsafe.SliceData(b))), f.count
	for line := start &^ (cacheLine - 1); line < start+uintptr(len(b)); line += cacheLine {
		f.lines[count%maxLines] = line
		count++
	}
	f.count = count
}

// FetchBytes starts to load the first 2 KiB of b, for a caller that has no Prefetcher.
func FetchBytes(b []byte) {
	var lines [32]uintptr
	start, count := uintptr(unsafe.Pointer(unsafe.SliceData(b))), min(len(b)/cacheLine+1, len(lines))
	for i := range count {
		lines[i] = start + uintptr(i*cacheLine)
	}
	prefetch(lines[:count])
}

// Fetch starts to load what has been added.
func (f *Prefetcher) Fetch() {
	if f.count > 0 {
		prefetch(f.lines[:min(f.count, maxLines)])
		f.count = 0
	}
}
