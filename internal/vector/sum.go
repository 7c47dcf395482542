package vector

// SumStep is how many bytes Sum takes at a time.
const SumStep = 64

// mostSummed keeps a sum within 32 bits.
const mostSummed = 128 << 10

// Sum adds up the little-endian 16-bit words of as much of data as it can quickly, and returns the rest. Data must have a step's bytes.
func Sum(data []byte) (sum uint64, rest []byte) {
	if !avx2 {
		return 0, data
	}
	n := min(len(data), mostSummed) &^ (SumStep - 1)
	return sumAVX2(data[:n]), data[n:]
}
