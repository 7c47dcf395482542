package intercept

import "math/bits"

const (
	digestHashes = 8
	// MaxDigest is the size of one for a million names. About one name in 2,000 is then found wrongly.
	MaxDigest = 2 << 20
)

// A Digest is a Bloom filter of names. Its length is a power of two, or zero.
type Digest []byte

// NewDigest returns an empty one for so many names.
func NewDigest(names int) Digest {
	return make(Digest, min(1<<bits.Len(uint(2*max(names, 512)-1)), MaxDigest))
}

func (d Digest) bit(name *Name, i uint32) (place int, mask byte) {
	n := be.Uint32(name[8:]) + i*(be.Uint32(name[12:])|1)
	return int(n>>3) & (len(d) - 1), 1 << (n & 7)
}

// Add adds a name.
func (d Digest) Add(name Name) {
	for i := range uint32(digestHashes) {
		place, mask := d.bit(&name, i)
		d[place] |= mask
	}
}

// Has reports whether the name may have been added.
func (d Digest) Has(name Name) bool {
	if len(d) == 0 {
		return false
	}
	for i := range uint32(digestHashes) {
		if place, mask := d.bit(&name, i); d[place]&mask == 0 {
			return false
		}
	}
	return true
}

// Union returns a digest of all that the given ones have.
func Union(digests ...Digest) Digest {
	size := 0
	for _, d := range digests {
		size = max(size, len(d))
	}
	union := make(Digest, size)
	for _, d := range digests {
		for i := 0; i < size && len(d) > 0; i++ {
			union[i] |= d[i&(len(d)-1)]
		}
	}
	return union
}
