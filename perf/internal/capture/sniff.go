package capture

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// sniffSize holds a whole first block of any compression here.
const sniffSize = 1 << 20

// sniff returns a reader for the capture in raw, or nil if it is none, in which
// case nothing has been consumed.
func sniff(raw *bufio.Reader) recordReader {
	head, _ := raw.Peek(12) // an error comes again when the rest is read
	unpack := unpackerFor(head)
	if unpack == nil {
		return readerFor(head, raw)
	}
	packed, _ := raw.Peek(sniffSize)
	trial, err := unpack(bytes.NewReader(packed))
	if err != nil {
		return nil
	}
	head = make([]byte, 12)
	if n, _ := io.ReadFull(trial, head); readerFor(head[:n], nil) == nil {
		return nil
	}
	plain, _ := unpack(raw) // the trial has read the same header
	return readerFor(head, bufio.NewReaderSize(plain, 1<<16))
}

func unpackerFor(head []byte) func(io.Reader) (io.Reader, error) {
	const zstdFrame, zstdSkippable = 0xfd2fb528, 0x184d2a50
	switch {
	case bytes.HasPrefix(head, []byte("\x1f\x8b")):
		return func(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }
	case bytes.HasPrefix(head, []byte("BZh")):
		return func(r io.Reader) (io.Reader, error) { return bzip2.NewReader(r), nil }
	case orderOf(head, zstdFrame, zstdSkippable) != nil:
		// With a concurrency of one it starts no goroutine, and so needs no closing.
		return func(r io.Reader) (io.Reader, error) {
			return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(128<<20))
		}
	}
	return nil
}
