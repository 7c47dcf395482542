//go:build !noasm && !race

#include "textflag.h"

// func prefetch(lines []uintptr), for one or more
TEXT ·prefetch(SB), NOSPLIT, $0-24
	MOVQ lines_base+0(FP), AX
	MOVQ lines_len+8(FP), BX

line:
	MOVQ       (AX), CX
	PREFETCHT0 (CX)
	ADDQ       $8, AX
	DECQ       BX
	JNZ        line
	RET

// func streamLines(dst, src *byte, lines int), for one or more
TEXT ·streamLines(SB), NOSPLIT, $0-24
	MOVQ dst+0(FP), DI
	MOVQ src+8(FP), SI
	MOVQ lines+16(FP), CX

line:
	VMOVDQU  (SI), Y0
	VMOVDQU  32(SI), Y1
	VMOVNTDQ Y0, (DI)
	VMOVNTDQ Y1, 32(DI)
	ADDQ     $64, SI
	ADDQ     $64, DI
	DECQ     CX
	JNZ      line
	VZEROUPPER
	RET

// func drain()
TEXT ·drain(SB), NOSPLIT, $0-0
	SFENCE
	RET
