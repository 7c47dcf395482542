//go:build !noasm

#include "textflag.h"

// Registers from Z16 up need no VZEROUPPER, and masked bytes are never read.

// SHORTER loads both slices, sets CX to the shorter length and AX, the bytes in common, to zero.
#define SHORTER \
	MOVQ    a_base+0(FP), SI  \
	MOVQ    b_base+24(FP), DI \
	MOVQ    a_len+8(FP), CX   \
	MOVQ    b_len+32(FP), DX  \
	CMPQ    DX, CX            \
	CMOVQLT DX, CX            \
	MOVQ    $64, R8           \
	MOVQ    $-1, R9           \
	XORL    AX, AX

// NEXT sets DX to the bytes of the next step, at most 64, and as many low bits of BX.
#define NEXT \
	MOVQ    CX, DX \
	SUBQ    AX, DX \
	CMPQ    DX, R8 \
	CMOVQGT R8, DX \
	BZHIQ   DX, R9, BX

TEXT ·commonPrefixAVX512(SB), NOSPLIT, $0-56
	SHORTER

step:
	NEXT
	KMOVQ      BX, K1
	VMOVDQU8.Z (SI)(AX*1), K1, Z16
	VPCMPEQB   (DI)(AX*1), Z16, K1, K2
	KMOVQ      K2, BX
	NOTQ       BX
	TZCNTQ     BX, BX
	JCC        done
	ADDQ       R8, AX
	JMP        step

done:
	ADDQ BX, AX
	MOVQ AX, ret+48(FP)
	RET

TEXT ·commonSuffixAVX512(SB), NOSPLIT, $0-56
	SHORTER
	ADDQ a_len+8(FP), SI
	ADDQ b_len+32(FP), DI

step:
	NEXT
	SUBQ       R8, SI
	SUBQ       R8, DI
	NEGQ       DX
	SHLXQ      DX, BX, BX
	KMOVQ      BX, K1
	VMOVDQU8.Z (SI), K1, Z16
	VPCMPEQB   (DI), Z16, K1, K2
	KMOVQ      K2, BX
	NOTQ       BX
	LZCNTQ     BX, BX
	JCC        done
	ADDQ       R8, AX
	JMP        step

done:
	ADDQ BX, AX
	MOVQ AX, ret+48(FP)
	RET

TEXT ·differencesAVX512(SB), NOSPLIT, $0-24
	MOVQ      a+0(FP), SI
	MOVQ      b+8(FP), DI
	VMOVDQU64 (SI), Z16
	VPCMPB    $4, (DI), Z16, K1 // not equal
	KMOVQ     K1, ret+16(FP)
	RET

TEXT ·gatherAVX512(SB), NOSPLIT, $0-24
	MOVQ        dst+0(FP), DI
	MOVQ        src+8(FP), SI
	KMOVQ       mask+16(FP), K1
	VMOVDQU64   (SI), Z16
	VPCOMPRESSB Z16, K1, Z16
	VMOVDQU64   Z16, (DI)
	RET

TEXT ·scatterAVX512(SB), NOSPLIT, $0-48
	MOVQ      dst+0(FP), DI
	MOVQ      base+8(FP), AX
	MOVQ      src_base+16(FP), SI
	KMOVQ     mask+40(FP), K1
	VMOVDQU64 (AX), Z16
	VPEXPANDB (SI), K1, Z16
	VMOVDQU64 Z16, (DI)
	RET
