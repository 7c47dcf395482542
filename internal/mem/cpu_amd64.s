//go:build !noasm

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
