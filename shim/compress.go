package shim

import (
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"

	"refrain/internal/protocol"
)

// A Compression is a way to pack the bytes that are no repeat.
type Compression uint8

// The compressions.
const (
	Off  Compression = iota
	Fast             // an S2 block
	Best             // the content of one compressed zstd block
)

const (
	minCompressed = 48 // fewer bytes hardly ever shrink
	zstdWindow    = 128 << 10
	zstdHeader    = "\x28\xb5\x2f\xfd\x00\x38" // of a frame with that window and no options

	// A zstd block starts with three bytes: its size, then three bits for its kind.
	blockHeaderSize = 3
	lastCompressed  = 0b101
)

type compressor struct {
	zstd   *zstd.Encoder
	packed []byte
}

func newZstd(level zstd.EncoderLevel, window int) *zstd.Encoder {
	// The options are constants, so there is no error.
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithWindowSize(window),
		zstd.WithEncoderLevel(level), zstd.WithAllLitEntropyCompression(true), zstd.WithSingleSegment(false))
	return encoder
}

// compress returns nil unless the literals shrink.
func (c *compressor) compress(how Compression, literals []byte) (packed []byte) {
	switch {
	case len(literals) < minCompressed:
	case how == Fast:
		packed = s2.Encode(c.packed, literals)
	case how == Best:
		if c.zstd == nil {
			c.zstd = newZstd(zstd.SpeedDefault, zstdWindow)
		}
		packed = soleBlock(c.zstd.EncodeAll(literals, c.packed[:0]))
	}
	if len(packed) >= len(literals) {
		return nil
	}
	return packed
}

// soleBlock strips a zstd frame of its headers, which would cost half a point of
// savings. It returns nil unless the frame is one compressed block.
func soleBlock(frame []byte) []byte {
	var header zstd.Header
	if header.Decode(frame) != nil || frame[header.HeaderSize]&7 != lastCompressed {
		return nil
	}
	return frame[header.HeaderSize+blockHeaderSize:]
}

type decompressor struct {
	zstd   *zstd.Decoder
	framed []byte
}

// decompress fills no more than the capacity of dst.
func (d *decompressor) decompress(dst []byte, how Compression, packed []byte) (literals []byte, ok bool) {
	var err error
	switch {
	case how == Fast:
		if n, err := s2.DecodedLen(packed); err != nil || n > cap(dst) {
			return nil, false
		}
		literals, err = s2.Decode(dst[:cap(dst)], packed)
	case how == Best && len(packed) <= protocol.MaxRecord:
		if d.zstd == nil {
			d.zstd, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zstdWindow), zstd.WithDecodeAllCapLimit(true))
			d.framed = make([]byte, 0, len(zstdHeader)+blockHeaderSize+protocol.MaxRecord)
		}
		framed := le.AppendUint32(append(d.framed, zstdHeader...), uint32(len(packed))<<3|lastCompressed)
		literals, err = d.zstd.DecodeAll(append(framed[:len(zstdHeader)+blockHeaderSize], packed...), dst)
	default:
		return nil, false
	}
	return literals, err == nil
}
