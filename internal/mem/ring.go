package mem

// A Ring has a place for each of the latest numbers of a sequence. Its length is a power of two.
type Ring[T any] []T

// At returns a number's place.
func (r Ring[T]) At(number uint64) *T { return &r[number&uint64(len(r)-1)] }

// Size returns how many numbers it has places for.
func (r Ring[T]) Size() uint64 { return uint64(len(r)) }

// Bytes returns its memory.
func (r Ring[T]) Bytes() int { return len(r) * SizeOf[T]() }

// Grow doubles the ring, unless it has the most places or the account refuses. It keeps the numbers before end.
func (r *Ring[T]) Grow(account *Account, most int, end uint64) bool {
	if len(*r) >= most || !account.Take(r.Bytes()) {
		return false
	}
	r.resize(2*len(*r), end)
	return true
}

// Shrink halves the ring for as long as that leaves the least places, and twice as many as are in use.
func (r *Ring[T]) Shrink(least int, inUse, end uint64) {
	size := len(*r)
	for size > least && uint64(size) >= 4*inUse {
		size /= 2
	}
	if size < len(*r) {
		r.resize(size, end)
	}
}

func (r *Ring[T]) resize(size int, end uint64) {
	resized := make(Ring[T], size)
	for number := end - uint64(min(size, len(*r))); number != end; number++ {
		*resized.At(number) = *r.At(number)
	}
	*r = resized
}
