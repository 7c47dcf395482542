package shim

import (
	"encoding/hex"
	"os"
	"strings"
	"testing"

	"refrain/cache"
	"refrain/internal/protocol"
)

func TestVersion1RecordsStillDecode(t *testing.T) {
	vectors, err := os.ReadFile("testdata/v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	mirror, err := cache.NewMirror(cache.MinSize)
	if err != nil {
		t.Fatal(err)
	}
	defer mirror.Close()
	decoder, forms := NewDecoder(mirror), map[byte]bool{}
	for i, line := range strings.Split(strings.TrimSpace(string(vectors)), "\n")[1:] {
		digits, want, _ := strings.Cut(line, " ")
		record, _ := hex.DecodeString(digits)
		if frame, applied, err := decoder.Decode(nil, record, uint64(1+i)); err != nil || !applied || hex.EncodeToString(frame) != want {
			t.Errorf("record %d gives %x, %v", 1+i, frame, err)
		}
		for _, field := range []byte{protocol.HeaderForm, protocol.Defines, protocol.Stored, protocol.Matched, 7 << protocol.CompressionShift} {
			forms[record[0]&field] = true
		}
	}
	if len(forms) != 9 {
		t.Errorf("the vectors cover only the flags %v", forms)
	}
}
