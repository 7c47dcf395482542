package shim

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"slices"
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

func TestVersion2RecordsStillDecode(t *testing.T) {
	vectors, err := os.ReadFile("testdata/v2.txt")
	if err != nil {
		t.Fatal(err)
	}
	l, kinds := newLink(t, 1<<20, usual), map[byte]bool{}
	for i, line := range strings.Split(strings.TrimSpace(string(vectors)), "\n")[1:] {
		digits, want, _ := strings.Cut(line, " ")
		record, _ := hex.DecodeString(digits)
		var lan sink
		if applied, _ := l.decoder.DecodeBatch(lan.output(), record, uint64(1+i), false); !applied || sumOf(lan.frames) != want {
			t.Errorf("record %d gives %d frames: %v", 1+i, len(lan.frames), lan.reason)
		}
		kinds[record[0]] = true
	}
	if len(kinds) != 6 {
		t.Errorf("the vectors cover only %v", kinds)
	}
}

func sumOf(frames [][]byte) string {
	return fmt.Sprintf("%d %x", len(frames), sha256.Sum256(slices.Concat(frames...)))
}
