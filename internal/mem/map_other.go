//go:build !linux

package mem

// Map returns size zeroed bytes.
func Map(size int) (*Region, error) {
	bytes := make([]byte, size)
	return &Region{bytes, bytes}, nil
}

// Free returns the memory. Nothing may use it afterwards.
func (r *Region) Free() { *r = Region{} }

// Reserve is Populate for whole pages, without touching them. Here it does nothing.
func Reserve([]byte) {}
