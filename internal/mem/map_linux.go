package mem

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

const hugePage = 2 << 20

// Map returns size zeroed bytes: on reserved huge pages if there are enough, and
// otherwise on transparent ones where the kernel allows.
func Map(size int) (*Region, error) {
	const access, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_PRIVATE | unix.MAP_ANON
	rounded := (size + hugePage - 1) &^ (hugePage - 1)
	if mapped, err := unix.Mmap(-1, 0, rounded, access, flags|unix.MAP_HUGETLB|unix.MAP_HUGE_2MB); err == nil {
		return &Region{mapped[:size], mapped}, nil
	}
	mapped, err := unix.Mmap(-1, 0, rounded+hugePage, access, flags)
	if err != nil {
		return nil, fmt.Errorf("reserve %d MiB of memory: %w", rounded>>20, err)
	}
	skip := -uintptr(unsafe.Pointer(&mapped[0])) & (hugePage - 1)
	if whole := size &^ (hugePage - 1); whole > 0 {
		_ = unix.Madvise(mapped[skip:][:whole], unix.MADV_HUGEPAGE) // small pages are only slower
	}
	return &Region{mapped[skip:][:size], mapped}, nil
}

// Free returns the memory. Nothing may use it afterwards.
func (r *Region) Free() {
	_ = unix.Munmap(r.mapped) // fails only when already freed
	*r = Region{}
}

// Reserve is Populate for whole pages, without touching them. Before Linux 5.14 it does nothing.
func Reserve(bytes []byte) { _ = unix.Madvise(bytes, unix.MADV_POPULATE_WRITE) }
