package cache

import "refrain/internal/mem"

// Memory is taken as it is used. A new page can take the kernel longer than a worker takes to fill it, above all in
// a virtual machine, so one goroutine may have that done ahead of the workers, and beside anything but Close.

const (
	growthStep = 2 << 20 // a huge page
	// Each doubling of the index spends a bit of the tag.
	maxDoublings = 6
)

// growAhead makes one more step of data resident, up to twice what is used, and reports whether it has.
func growAhead(data []byte, used int, resident *int) bool {
	*resident = max(*resident, (used/growthStep+2)*growthStep) // a worker would be there first
	if *resident >= min(2*used, len(data)) {
		return false
	}
	mem.Reserve(data[*resident:min(*resident+growthStep, len(data))])
	*resident += growthStep
	return true
}

// Grow takes a little of the memory that the mirror will soon need, and reports whether there was any.
func (m *Mirror) Grow() bool { return growAhead(m.data, int(m.used.Load())*PageSize, &m.resident) }

// Grow is as for a Mirror.
func (s *Store) Grow() bool {
	return s.index.grow() || growAhead(s.data, int(s.used.Load())*PageSize, &s.resident)
}

// ShrinkIndex is for a new store whose owner will call Grow. Otherwise the first few anchors touch all of the index.
func (s *Store) ShrinkIndex() { s.index.shrink() }

func (x *index) shrink() {
	for range maxDoublings {
		if x.stride*bucketSize > growthStep {
			x.stride /= 2
		}
	}
}

// grow doubles an index that is a quarter full. A look-up may miss meanwhile, and an entry may be lost.
func (x *index) grow() bool {
	const samples = 256
	strides := x.strideMask.Load() + 1
	size, taken := strides*x.stride, 0
	if 2*size > uint64(len(x.buckets)) {
		return false
	}
	for _, b := range x.buckets[:samples] {
		if b[0] != 0 {
			taken++
		}
	}
	if taken < samples/4 {
		return false
	}
	mem.Reserve(x.memory[:2*size*bucketSize])
	x.strideMask.Store(2*strides - 1)
	for i := range size {
		split(&x.buckets[i], &x.buckets[size+i], strides<<tagShift)
	}
	return true
}

// split moves the entries whose tag has a bit to another bucket, where they are the older ones.
func split(from, to *bucket, bit uint64) {
	var stays bucket
	for _, entry := range *from {
		into := &stays
		if entry&bit != 0 {
			into = to
		}
		if into[0] == 0 {
			into[0] = entry
		} else if into[1] == 0 {
			into[1] = entry
		}
	}
	*from = stays
}
