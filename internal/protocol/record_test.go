package protocol

import (
	"bytes"
	"testing"
)

func TestNoFlagsLookLikeAPrefix(t *testing.T) {
	const methods = 3
	for flags := range byte(methods << CompressionShift) {
		record := []byte{flags, 1}
		if _, found := CutAccelerated(record); found || !Unmarked(record) {
			t.Errorf("%#x does", flags)
		}
	}
	if !Unmarked([]byte{Accelerated}) {
		t.Error("the prefix of an accelerated frame looks like a mark")
	}
}

func TestOnlyBlocksLookLikeBlocks(t *testing.T) {
	for first := range 256 {
		record := []byte{byte(first)}
		if IsBlock(record) != (0x68 <= first && first <= 0x6c) || IsStreamed(record) != (first == 0x6b || first == 0x6c) {
			t.Errorf("%#x", first)
		}
	}
}

func TestMarksReadBack(t *testing.T) {
	for _, want := range []Mark{{Alone: true}, {}, {Distance: 1, Brief: true}, {Distance: WideWindow - 1, Index: MarkedRecords - 1, Brief: true}} {
		mark := want.Append(nil)
		got, rest, ok := CutMark(append(mark, 7))
		if got != want || !bytes.Equal(rest, []byte{7}) || !ok || Unmarked(mark) || len(mark) > MaxMark {
			t.Errorf("%+v is % x, which gives %+v", want, mark, got)
		}
	}
}

func FuzzCutMark(f *testing.F) {
	f.Add([]byte{markFlag | 3, 0x85, 1, 7})
	f.Fuzz(func(t *testing.T, record []byte) {
		mark, rest, ok := CutMark(record)
		if !ok || Unmarked(record) {
			return
		}
		again, _, _ := CutMark(mark.Append(nil))
		if again != mark || len(rest) >= len(record) {
			t.Errorf("%+v becomes %+v, and leaves %d bytes", mark, again, len(rest))
		}
	})
}
