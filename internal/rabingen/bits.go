package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// wordMask sets a bit of to for each word of two comparisons' results. It overwrites low.
func wordMask(low, high reg.VecVirtual, to reg.GPVirtual) {
	VPACKSSWB(high, low, low)
	VPERMQ(U8(0xd8), low, low)
	VPMOVMSKB(low, to.As32())
}

// listBits appends position plus the place of each set bit to list. It writes several at
// once, needed or not, because a branch on their number could not be predicted.
func listBits(bits, position, count reg.GPVirtual, list Mem, atOnce int) {
	to, place := GP64(), GP64()
	LEAQ(list.Idx(count, 2), to)
	POPCNTQ(bits, place)
	ADDQ(place, count)
	Label("list")
	for i := range atOnce {
		TZCNTQ(bits, place)
		ADDQ(position, place)
		MOVW(place.As16(), Mem{Base: to, Disp: 2 * i})
		BLSRQ(bits, bits)
	}
	LEAQ(Mem{Base: to, Disp: 2 * atOnce}, to)
	JNZ(LabelRef("list"))
}
