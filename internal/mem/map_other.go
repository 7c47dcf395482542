//go:build !linux

package mem

// Map returns size zeroed bytes.
func Map(size int) (*Region, error) {
	bytes := make([]byte, size)
	return &Region{bytes, bytes}, nil
}

// MapSparse is Map for a region of which little will be touched.
func MapSparse(size int) (*Region, error) { return Map(size) }

// Release would give the system a part of such a region. Here it does nothing.
func Release([]byte) {}

// Free returns the memory. Nothing may use it afterwards.
func (r *Region) Free() { *r = Region{} }

// Reserve is Populate for whole pages, without touching them. Here it does nothing.
func Reserve([]byte) {}
