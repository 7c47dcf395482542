package packet

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestSumAtEveryLength(t *testing.T) {
	noise := make([]byte, 300_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for _, data := range [][]byte{noise[1:], bytes.Repeat([]byte{0xff}, len(noise))} {
		want := uint32(0xfedc)
		for n := range data {
			if (n < 2000 || n%9973 == 0) && Sum(0xfedc, data[:n]) != uint16(want) {
				t.Fatalf("%d bytes give %#x; want %#x", n, Sum(0xfedc, data[:n]), want)
			}
			want += uint32(data[n]) << (8 - n%2*8)
			want = want&0xffff + want>>16
		}
	}
}
