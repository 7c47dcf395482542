// Package gf2 is polynomial arithmetic over GF(2), done bit by bit. It defines
// the two Rabin fingerprints; their fast forms are derived from it and tested
// against it. Its functions are pure.
package gf2

// A Modulus is the polynomial x^Degree + Low.
type Modulus struct {
	Degree uint
	Low    uint64
}

// Narrow chooses anchors and Wide makes their index keys. Both are irreducible.
// Neither is part of the wire protocol, since only the encoder fingerprints.
var (
	Narrow = Modulus{16, 0xfb1f}
	Wide   = Modulus{64, 0xeae293ebd82944a9}
)

// Shift returns a·x^n mod m.
func (m Modulus) Shift(a uint64, n int) uint64 {
	top := uint64(1) << (m.Degree - 1)
	for range n {
		carry := a & top
		a = (a &^ top) << 1
		if carry != 0 {
			a ^= m.Low
		}
	}
	return a
}

// Reduce reads data as a polynomial, highest bit first, and returns it mod m.
func (m Modulus) Reduce(data []byte) uint64 {
	var r uint64
	for _, b := range data {
		r = m.Shift(r, 8) ^ uint64(b)
	}
	return r
}

// Reciprocal returns x^(2·Degree) / m without its leading term: the constant of
// a Barrett reduction.
func (m Modulus) Reciprocal() uint64 {
	var quotient uint64
	remainder := m.Low
	for range m.Degree {
		quotient = quotient<<1 | remainder>>(m.Degree-1)
		remainder = m.Shift(remainder, 1)
	}
	return quotient
}
