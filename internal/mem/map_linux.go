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

// MapSparse is Map for a region of which little will be touched.
func MapSparse(size int) (*Region, error) {
	mapped, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("reserve %d MiB of addresses: %w", size>>20, err)
	}
	_ = unix.Madvise(mapped, unix.MADV_NOHUGEPAGE) // a kernel without them refuses
	return &Region{mapped, mapped}, nil
}

// Release gives the system the whole pages within a part of such a region, which must be zero.
func Release(bytes []byte) {
	size := unix.Getpagesize()
	skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(bytes))) & uintptr(size-1))
	if len(bytes) >= skip+size {
		_ = unix.Madvise(bytes[skip:][:(len(bytes)-skip)&^(size-1)], unix.MADV_DONTNEED) // or else they stay
	}
}

// Free returns the memory. Nothing may use it afterwards.
func (r *Region) Free() {
	_ = unix.Munmap(r.mapped) // fails only when already freed
	*r = Region{}
}

// Reserve is Populate for whole pages, without touching them. Before Linux 5.14 it does nothing.
func Reserve(bytes []byte) { _ = unix.Madvise(bytes, unix.MADV_POPULATE_WRITE) }
