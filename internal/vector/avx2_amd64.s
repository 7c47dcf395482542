//go:build !noasm

#include "textflag.h"

// SHORTER loads both slices, sets CX to the last step's place in the shorter and AX, the bytes in common, to zero.
#define SHORTER \
	MOVQ    a_base+0(FP), SI  \
	MOVQ    b_base+24(FP), DI \
	MOVQ    a_len+8(FP), CX   \
	MOVQ    b_len+32(FP), DX  \
	CMPQ    DX, CX            \
	CMOVQLT DX, CX            \
	SUBQ    $32, CX           \
	XORL    AX, AX

// DIFFER sets a bit of mask for each of the 32 bytes in which a and b differ.
#define DIFFER(a, b, mask) \
	VMOVDQU   a, Y0     \
	VPCMPEQB  b, Y0, Y0 \
	VPMOVMSKB Y0, mask  \
	XORL      $-1, mask

// ONWARD goes to the next step, if there is one. The last overlaps the one before it.
#define ONWARD \
	JNZ     done    \
	CMPQ    AX, CX  \
	JEQ     done    \
	ADDQ    $32, AX \
	CMPQ    AX, CX  \
	CMOVQGT CX, AX  \
	JMP     step

// UNLIKE adds to Y0 the bits in which 32 bytes differ.
#define UNLIKE(at) \
	VMOVDQU at(SI)(AX*1), Y1     \
	VPXOR   at(DI)(AX*1), Y1, Y1 \
	VPOR    Y1, Y0, Y0

TEXT ·commonPrefixAVX2(SB), NOSPLIT, $0-56
	SHORTER
	DIFFER((SI), (DI), BX)
	JNZ  done
	LEAQ -128(CX), DX

// What starts alike is often long, and four steps at once keep more of its memory on the way.
stride:
	CMPQ   AX, DX
	JGT    step
	VPXOR  Y0, Y0, Y0
	UNLIKE(0)
	UNLIKE(32)
	UNLIKE(64)
	UNLIKE(96)
	VPTEST Y0, Y0
	JNZ    step
	ADDQ   $128, AX
	JMP    stride

step:
	DIFFER((SI)(AX*1), (DI)(AX*1), BX)
	ONWARD

done:
	TZCNTL BX, BX
	ADDQ   BX, AX
	MOVQ   AX, ret+48(FP)
	VZEROUPPER
	RET

TEXT ·commonSuffixAVX2(SB), NOSPLIT, $0-56
	SHORTER
	ADDQ a_len+8(FP), SI
	ADDQ b_len+32(FP), DI

step:
	MOVQ AX, DX
	NEGQ DX
	DIFFER(-32(SI)(DX*1), -32(DI)(DX*1), BX)
	ONWARD

done:
	LZCNTL BX, BX
	ADDQ   BX, AX
	MOVQ   AX, ret+48(FP)
	VZEROUPPER
	RET

TEXT ·differencesAVX2(SB), NOSPLIT, $0-24
	MOVQ a+0(FP), SI
	MOVQ b+8(FP), DI
	DIFFER((SI), (DI), AX)
	DIFFER(32(SI), 32(DI), BX)
	SHLQ $32, BX
	ORQ  BX, AX
	MOVQ AX, ret+16(FP)
	VZEROUPPER
	RET

// NEXT takes eight bits of the mask in AX, sets order to their entry of the table at DX, and BX to their count.
#define NEXT(order) \
	MOVBLZX AX, BX            \
	SHRQ    $8, AX            \
	VMOVQ   (DX)(BX*8), order \
	POPCNTL BX, BX

#define GATHER(at) \
	NEXT(X1)           \
	VMOVQ   at(SI), X0 \
	VPSHUFB X1, X0, X0 \
	VMOVQ   X0, (DI)   \
	ADDQ    BX, DI

TEXT ·gatherAVX2(SB), NOSPLIT, $0-24
	MOVQ dst+0(FP), DI
	MOVQ src+8(FP), SI
	MOVQ mask+16(FP), AX
	LEAQ ·gatherOrders(SB), DX
	GATHER(0)
	GATHER(8)
	GATHER(16)
	GATHER(24)
	GATHER(32)
	GATHER(40)
	GATHER(48)
	GATHER(56)
	RET

#define SPREAD(bytes, order) \
	NEXT(order)                 \
	VMOVQ   (SI), bytes         \
	VPSHUFB order, bytes, bytes \
	ADDQ    BX, SI

#define SCATTER(at) \
	SPREAD(X0, X1)                 \
	SPREAD(X2, X3)                 \
	VPUNPCKLQDQ X2, X0, X0         \
	VPUNPCKLQDQ X3, X1, X1         \
	VPBLENDVB   X1, at(CX), X0, X0 \
	VMOVDQU     X0, at(DI)

TEXT ·scatterAVX2(SB), NOSPLIT, $0-48
	MOVQ dst+0(FP), DI
	MOVQ base+8(FP), CX
	MOVQ src_base+16(FP), SI
	MOVQ mask+40(FP), AX
	LEAQ ·scatterOrders(SB), DX
	SCATTER(0)
	SCATTER(16)
	SCATTER(32)
	SCATTER(48)
	RET

// Each lane of Y0 adds up pairs of words whole, and that of Y1 their high halves, which tells what has overflowed.
TEXT ·sumAVX2(SB), NOSPLIT, $0-32
	MOVQ  data_base+0(FP), SI
	MOVQ  data_len+8(FP), CX
	VPXOR Y0, Y0, Y0
	VPXOR Y1, Y1, Y1

step:
	VMOVDQU (SI), Y2
	VMOVDQU 32(SI), Y3
	VPADDD  Y2, Y3, Y4
	VPSRLD  $16, Y2, Y2
	VPSRLD  $16, Y3, Y3
	VPADDD  Y4, Y0, Y0
	VPADDD  Y2, Y3, Y2
	VPADDD  Y2, Y1, Y1
	ADDQ    $64, SI
	SUBQ    $64, CX
	JNZ     step

	VPSLLD       $16, Y1, Y2
	VPSUBD       Y2, Y0, Y0
	VPADDD       Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPADDD       X1, X0, X0
	VPHADDD      X0, X0, X0
	VPHADDD      X0, X0, X0
	VMOVD        X0, AX
	MOVQ         AX, ret+24(FP)
	VZEROUPPER
	RET
