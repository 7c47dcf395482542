package gf2

import "testing"

func square(m Modulus, a uint64) (product uint64) {
	for bit := range int(m.Degree) {
		if a>>bit&1 != 0 {
			product ^= m.Shift(a, bit)
		}
	}
	return product
}

// For a degree d that is a power of two, m is irreducible exactly when squaring
// x comes back to x after d steps and not after d/2.
func TestModuliAreIrreducible(t *testing.T) {
	const x = 2
	for _, m := range []Modulus{Narrow, Wide} {
		power := uint64(x)
		for step := uint(1); step <= m.Degree; step++ {
			power = square(m, power)
			if (power == x) != (step == m.Degree) {
				t.Fatalf("degree %d: x^(2^%d) = %#x", m.Degree, step, power)
			}
		}
	}
}
