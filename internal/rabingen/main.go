// Command rabingen writes the root package's assembly. The Go functions in
// portable.go there say what each routine computes.
package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// An isa is what the routines need to know of a vector instruction set.
type isa struct {
	name   string
	bytes  int
	vector func() reg.VecVirtual
	move   func(...Op)
}

var (
	avx512 = isa{"AVX512", 64, ZMM, VMOVDQU64}
	avx2   = isa{"AVX2", 32, YMM, func(ops ...Op) { VMOVDQU(ops[0], ops[1]) }}
)

func main() {
	Package("refrain")
	ConstraintExpr("!noasm")
	for _, set := range []isa{avx512, avx2} {
		set.double()
		set.count()
		set.winnow()
	}
	openingAVX512()
	openingAVX2()
	marks()
	keys()
	Generate()
}

func function(name, signature, doc string) {
	TEXT(name, NOSPLIT, signature)
	Doc(name + " " + doc)
	Pragma("noescape")
}

var constants int

// constant places bytes, a multiple of eight, in read-only memory.
func constant(bytes []byte) Mem {
	constants++
	at := GLOBL(fmt.Sprintf("constant%d", constants), RODATA|NOPTR)
	for i := 0; i < len(bytes); i += 8 {
		var word uint64
		for j, b := range bytes[i : i+8] {
			word |= uint64(b) << (8 * j)
		}
		DATA(i, U64(word))
	}
	return at
}

func table(size int, entry func(i int) byte) Mem {
	bytes := make([]byte, size)
	for i := range bytes {
		bytes[i] = entry(i)
	}
	return constant(bytes)
}

func (set isa) load(from Op) reg.VecVirtual {
	v := set.vector()
	set.move(from, v)
	return v
}

func (set isa) splat(b byte) reg.VecVirtual {
	v := set.vector()
	VPBROADCASTB(table(8, func(int) byte { return b }), v)
	return v
}

func zeroed() reg.GPVirtual {
	r := GP64()
	XORL(r.As32(), r.As32())
	return r
}
