//go:build unix

package refrain

import (
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// A read outside the payload hits a page without access and ends the test binary.
func TestNothingIsReadOutsideThePayload(t *testing.T) {
	page := os.Getpagesize()
	region, err := unix.Mmap(-1, 0, 5*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(region) }()
	inside := region[page : 4*page]
	if err := unix.Mprotect(inside, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	copy(inside, randomBytes(7, len(inside)))
	for _, kernel := range Kernels() {
		guarded, plain := NewSampler(kernel, 0), NewSampler(Portable, 0)
		for _, n := range lengths() {
			for _, data := range [][]byte{inside[:n], inside[len(inside)-n:]} {
				if guarded.Census(data) != plain.Census(data) {
					t.Fatalf("%s: census of %d bytes differs", kernel, n)
				}
				for _, selector := range selectors {
					for _, period := range []int{16, 32} {
						if !slices.Equal(guarded.Anchors(data, selector, period), plain.Anchors(data, selector, period)) {
							t.Fatalf("%s: anchors of %d bytes differ", kernel, n)
						}
					}
				}
			}
		}
	}
}
