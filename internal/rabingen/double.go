package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"

	"refrain/internal/gf2"
)

// planes holds a vector of 16-bit fingerprints as their low and their high bytes.
type planes [2]reg.VecVirtual

// double emits the fingerprint by doubling. With E[w](i) the fingerprint of the w
// bytes that end at i, E[2w](i) = E[w](i-w)·x^(8w) + E[w](i), and E[2] is the data.
func (set isa) double() {
	function("double"+set.name, "func(prints *uint16, data *byte, blocks int)",
		"sets prints[i] to the fingerprint of the window that ends at data[i+3].")
	prints, data := Mem{Base: Load(Param("prints"), GP64())}, Mem{Base: Load(Param("data"), GP64())}
	blocks := Load(Param("blocks"), GP64())

	multiplier, store := affineMultiplier, unpackingStore
	if set.name == avx512.name {
		store = permutingStore()
	} else {
		multiplier = nibbleMultiplier()
	}
	widths := []int{4, 8, 16}
	multiplyAdd := map[int]func(a, b planes) planes{2: multiplier(2)}
	previous := map[int]planes{}
	for _, w := range widths {
		multiplyAdd[w] = multiplier(w)
		previous[w] = planes{set.load(data), set.load(data)} // any value will do
	}

	Label("block")
	Comment("Windows of 4 bytes")
	e := multiplyAdd[2](
		planes{set.load(data.Offset(1)), set.load(data)},
		planes{set.load(data.Offset(3)), set.load(data.Offset(2))})
	for _, w := range widths {
		Commentf("Windows of %d bytes", 2*w)
		var earlier planes
		for p := range earlier {
			earlier[p] = set.delay(previous[w][p], e[p], w)
			set.move(e[p], previous[w][p])
		}
		e = multiplyAdd[w](earlier, e)
	}
	store(e, prints)
	ADDQ(U8(set.bytes), data.Base)
	ADDQ(U32(2*set.bytes), prints.Base)
	DECQ(blocks)
	JNZ(LabelRef("block"))
	VZEROUPPER()
	RET()
}

// delay returns the vector that starts n bytes before current.
func (set isa) delay(previous, current reg.VecVirtual, n int) reg.VecVirtual {
	v := set.vector()
	if set.name == avx512.name {
		VALIGND(U8(16-n/4), previous, current, v)
		return v
	}
	VPERM2I128(U8(0x21), current, previous, v)
	if n < 16 {
		VPALIGNR(U8(16-n), v, current, v)
	}
	return v
}

// product is what byte b of plane from adds to plane to when multiplied by x^(8w).
func product(b, from, to, w int) byte {
	return byte(gf2.Narrow.Shift(uint64(b)<<(8*from), 8*w) >> (8 * to))
}

// affineMultiplier multiplies by x^(8w) with one 8×8 bit matrix for each pair of planes.
func affineMultiplier(w int) func(a, b planes) planes {
	var matrices [2]planes
	for to := range 2 {
		for from := range 2 {
			matrices[to][from] = ZMM()
			VPBROADCASTQ(table(8, func(row int) (bits byte) {
				for column := range 8 {
					bits |= product(1<<column, from, to, w) >> (7 - row) & 1 << column
				}
				return bits
			}), matrices[to][from])
		}
	}
	return func(a, b planes) (sum planes) {
		for to := range sum {
			other := ZMM()
			sum[to] = ZMM()
			VGF2P8AFFINEQB(U8(0), matrices[to][0], a[0], sum[to])
			VGF2P8AFFINEQB(U8(0), matrices[to][1], a[1], other)
			VPTERNLOGD(U8(0x96), b[to], other, sum[to])
		}
		return sum
	}
}

// nibbleMultiplier multiplies by x^(8w) with one table look-up for each nibble and plane.
func nibbleMultiplier() func(w int) func(a, b planes) planes {
	lowNibbles := avx2.splat(0x0f)
	return func(w int) func(a, b planes) planes {
		return func(a, b planes) planes {
			for nibble := range 4 {
				from, shift, index := nibble/2, nibble%2*4, YMM()
				source := a[from]
				if shift > 0 {
					VPSRLW(U8(shift), source, index)
					source = index
				}
				VPAND(lowNibbles, source, index)
				for to := range b {
					term := YMM()
					VBROADCASTI128(table(16, func(i int) byte { return product(i<<shift, from, to, w) }), term)
					VPSHUFB(index, term, term)
					VPXOR(b[to], term, term)
					b[to] = term
				}
			}
			return b
		}
	}
}

func permutingStore() func(e planes, to Mem) {
	var orders [2]reg.VecVirtual
	for half := range orders {
		orders[half] = avx512.load(table(64, func(i int) byte { return byte(32*half + i/2 + i%2*64) }))
	}
	return func(e planes, to Mem) {
		for half, order := range orders {
			words := avx512.load(order)
			VPERMI2B(e[1], e[0], words)
			VMOVDQU64(words, to.Offset(64*half))
		}
	}
}

func unpackingStore(e planes, to Mem) {
	low, high := YMM(), YMM()
	VPUNPCKLBW(e[1], e[0], low)
	VPUNPCKHBW(e[1], e[0], high)
	VMOVDQU(low.AsX(), to)
	VMOVDQU(high.AsX(), to.Offset(16))
	VEXTRACTI128(U8(1), low, to.Offset(32))
	VEXTRACTI128(U8(1), high, to.Offset(48))
}
