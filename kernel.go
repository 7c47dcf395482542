package refrain

// A Kernel names an implementation of the inner loops. All give identical results.
type Kernel string

// The kernels, fastest first.
const (
	AVX512   Kernel = "avx512" // with GFNI
	AVX2     Kernel = "avx2"
	Portable Kernel = "portable"
)

type kernel struct {
	name  Kernel
	block int // bytes taken in a step

	// double is nil where rolling the fingerprint is faster than doubling it.
	double func(prints *uint16, data *byte, blocks int)
	count  func(data []byte) (text, zeros, high int) // of whole blocks
	winnow func(anchors []Anchor, values []uint16, n, span int) int
	keys   func(anchors []Anchor, data []byte)

	// These are optional shortcuts, for payloads of at most maxListed bytes.
	leastOf64 func(offsets, values *uint16, n int) int
	marks     func(offsets *uint16, data []byte, mark, first, second byte) int
}

var kernels = append(vectorKernels(), &kernel{name: Portable, block: 1, count: countPortable, winnow: winnowPortable, keys: keysPortable})

// Kernels lists the kernels that this build can run on this processor, fastest first.
func Kernels() []Kernel {
	names := make([]Kernel, len(kernels))
	for i, k := range kernels {
		names[i] = k.name
	}
	return names
}
