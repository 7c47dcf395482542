package main

import (
	"encoding/binary"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"

	"refrain/internal/gf2"
)

const anchorSize = 16

func (set isa) count() {
	function("count"+set.name, "func(data []byte) (text, zeros, high int)", "is countPortable for one or more whole blocks.")
	data, left := Mem{Base: Load(Param("data").Base(), GP64())}, Load(Param("data").Len(), GP64())
	text := zeroed()
	zeros := zeroed()
	high := zeroed()
	zero := set.splat(0)
	one := set.splat(1)
	space := set.splat(' ')
	tally := func(total reg.Register, narrow func(...Op), a, b reg.VecVirtual) {
		bits := GP64()
		if set.name == avx512.name {
			mask := K()
			narrow(a, b, mask)
			KMOVQ(mask, bits)
		} else {
			mask := YMM()
			narrow(a, b, mask)
			VPMOVMSKB(mask, bits.As32())
		}
		POPCNTQ(bits, bits)
		ADDQ(bits, total)
	}

	Label("block")
	v, next := set.load(data), set.vector()
	Comment("Adding one makes 127 negative, so one signed comparison finds 32 to 126")
	VPADDB(one, v, next)
	tally(text, VPCMPGTB, space, next)
	tally(zeros, VPCMPEQB, zero, v)
	tally(high, VPCMPGTB, v, zero)
	ADDQ(U8(set.bytes), data.Base)
	SUBQ(U8(set.bytes), left)
	JNZ(LabelRef("block"))
	Store(text, Return("text"))
	Store(zeros, Return("zeros"))
	Store(high, Return("high"))
	VZEROUPPER()
	RET()
}

func (set isa) winnow() {
	function("winnow"+set.name, "func(anchors []Anchor, values []uint16, n, span int) int",
		"is winnowPortable for a span of at least one vector.")
	anchors, values := Load(Param("anchors").Base(), GP64()), Load(Param("values").Base(), GP64())
	n, span := Load(Param("n"), GP64()), Load(Param("span"), GP64())
	value := func(i reg.Register) Mem { return Mem{Base: values, Index: i, Scale: 2} }
	words := set.bytes / 2
	count := zeroed()
	at := zeroed()
	current := zeroed()
	below := XMM()
	one := XMM()
	VPXOR(below, below, below)
	VPCMPEQW(below, below, one)
	VPABSW(one, one)

	Label("step")
	Comment("The least of the span values from at")
	i, last := GP64(), GP64()
	MOVQ(at, i)
	LEAQ(Mem{Base: at, Index: span, Scale: 1, Disp: -words}, last)
	least := set.load(value(last))
	Label("least")
	VPMINUW(value(i), least, least)
	ADDQ(U8(words), i)
	CMPQ(i, last)
	JLT(LabelRef("least"))
	half := YMM()
	limit := set.vector()
	scalar := GP32()
	if set.name == avx512.name {
		VEXTRACTI64X4(U8(1), least, half)
		VPMINUW(half, least.AsY(), least.AsY())
	}
	VEXTRACTI128(U8(1), least.AsY(), half.AsX())
	VPMINUW(half.AsX(), least.AsX(), half.AsX())
	VPHMINPOSUW(half.AsX(), half.AsX())
	VMOVD(half.AsX(), scalar)
	CMPW(scalar.As16(), current.As16())
	JEQ(LabelRef("tie"))

	Comment("The first value that is that least, or below the current one")
	VPMAXUW(below, half.AsX(), half.AsX())
	VPBROADCASTW(half.AsX(), limit)
	SUBQ(U8(2*words), at)
	Label("first")
	ADDQ(U8(2*words), at)
	found := set.atMost(value(at), limit)
	TZCNTQ(found, found)
	JCS(LabelRef("first"))
	ADDQ(found, at)

	Label("take")
	CMPQ(at, n)
	JGE(LabelRef("done"))
	MOVQ(at, Mem{Base: anchors})
	ADDQ(U8(anchorSize), anchors)
	INCQ(count)
	MOVWLZX(value(at), current.As32())
	VPBROADCASTW(value(at), below)
	VPSUBUSW(one, below, below)
	INCQ(at)
	JMP(LabelRef("step"))

	Label("tie")
	ADDQ(span, at)
	Label("last")
	DECQ(at)
	CMPW(value(at), current.As16())
	JNE(LabelRef("last"))
	JMP(LabelRef("take"))

	Label("done")
	Store(count, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// atMost returns a bit for each word of two vectors, set where it does not exceed limit.
func (set isa) atMost(words Mem, limit reg.VecVirtual) reg.GPVirtual {
	bits := GP64()
	if set.name == avx512.name {
		const notLess = 5
		low, high := K(), K()
		VPCMPUW(U8(notLess), words, limit, low)
		VPCMPUW(U8(notLess), words.Offset(64), limit, high)
		KUNPCKDQ(low, high, low)
		KMOVQ(low, bits)
		return bits
	}
	halves := [2]reg.VecVirtual{YMM(), YMM()}
	for i, v := range halves {
		VPMAXUW(words.Offset(32*i), limit, v)
		VPCMPEQW(v, limit, v)
	}
	wordMask(halves[0], halves[1], bits)
	return bits
}

// marks takes 64 bytes a step. Where the second half would pass the data's end, it reads
// the last bytes instead, which lists only offsets from the last window's on.
func marks() {
	function("marksAVX2", "func(offsets *uint16, data []byte, mark, first, second byte) int",
		"lists the windows but the last whose first byte xor mark, and whose second, do not exceed those limits, and perhaps later offsets.")
	offsets, data := Mem{Base: Load(Param("offsets"), GP64())}, Mem{Base: Load(Param("data").Base(), GP64())}
	last := Load(Param("data").Len(), GP64())
	position := zeroed()
	count := zeroed()
	SUBQ(U8(avx2.bytes+1), last)
	broadcast := func(name string) reg.VecVirtual {
		v, scalar := YMM(), GP32()
		VMOVD(Load(Param(name), scalar), v.AsX())
		VPBROADCASTB(v.AsX(), v)
		return v
	}
	mark, zero := broadcast("mark"), avx2.splat(0)
	firstLimit, secondLimit := broadcast("first"), broadcast("second")
	near := func(at reg.Register) reg.GPVirtual {
		first, second := YMM(), avx2.load(data.Idx(at, 1).Offset(1))
		bits := GP64()
		VPXOR(data.Idx(at, 1), mark, first)
		VPSUBUSB(firstLimit, first, first)
		VPSUBUSB(secondLimit, second, second)
		VPOR(first, second, first)
		VPCMPEQB(zero, first, first)
		VPMOVMSKB(first, bits.As32())
		return bits
	}

	Label("block")
	second := GP64()
	LEAQ(Mem{Base: position, Disp: avx2.bytes}, second)
	CMPQ(second, last)
	CMOVQGT(last, second)
	bits, half := near(position), near(second)
	SHLQ(U8(avx2.bytes), half)
	ORQ(half, bits)
	JZ(LabelRef("next"))
	listBits(bits, position, count, offsets, 2)
	Label("next")
	ADDQ(U8(2*avx2.bytes), position)
	CMPQ(position, last)
	JLE(LabelRef("block"))
	Store(count, ReturnIndex(0))
	VZEROUPPER()
	RET()
}

// keys folds a window's four words into two, then reduces them by Barrett's method.
func keys() {
	function("keysCLMUL", "func(anchors []Anchor, data []byte)", "is keysPortable for one or more anchors.")
	anchors, left := Mem{Base: Load(Param("anchors").Base(), GP64())}, Load(Param("anchors").Len(), GP64())
	data := Load(Param("data").Base(), GP64())
	pair := func(low, high uint64) reg.VecVirtual {
		v := XMM()
		VMOVDQU(constant(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, low), high)), v)
		return v
	}
	reverse := pair(0x08090a0b0c0d0e0f, 0x0001020304050607)
	fold := pair(gf2.Wide.Shift(1, 128), gf2.Wide.Shift(1, 192))
	barrett := pair(gf2.Wide.Reciprocal(), gf2.Wide.Low)

	Label("anchor")
	offset := GP64()
	head := XMM()
	sum := XMM()
	term := XMM()
	MOVQ(anchors, offset)
	window := Mem{Base: data, Index: offset, Scale: 1}
	VMOVDQU(window, head)
	VMOVDQU(window.Offset(16), sum)
	VPSHUFB(reverse, head, head)
	VPSHUFB(reverse, sum, sum)
	for _, words := range []U8{0x00, 0x11} {
		VPCLMULQDQ(words, fold, head, term)
		VPXOR(term, sum, sum)
	}
	VPCLMULQDQ(U8(0x01), barrett, sum, term)
	VPXOR(sum, term, term)
	VPCLMULQDQ(U8(0x11), barrett, term, term)
	VPXOR(term, sum, sum)
	VMOVQ(sum, anchors.Offset(8))
	ADDQ(U8(anchorSize), anchors.Base)
	DECQ(left)
	JNZ(LabelRef("anchor"))
	RET()
}
