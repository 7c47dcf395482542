package shim

import (
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

// A Compression is a way to pack the bytes that are no repeat. Each record is packed alone.
type Compression uint8

// The compressions.
const (
	Off  Compression = iota
	Fast             // an S2 block
	Best             // the content of one compressed zstd block
)

const (
	minCompressed = 48 // fewer bytes hardly ever shrink
	zstdWindow    = 16 << 10
	zstdHeader    = "\x28\xb5\x2f\xfd\x00\x20" // of a frame with that window and no options

	// A zstd block starts with three bytes: its size, then three bits for its kind.
	blockHeaderSize = 3
	lastCompressed  = 0b101
)

type compressor struct {
	zstd   *zstd.Encoder
	packed [2 * MaxFrame]byte
}

func (c *compressor) prepare(how Compression) {
	if how == Best && c.zstd == nil {
		// The options are constants, so there is no error.
		c.zstd, _ = zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithWindowSize(zstdWindow),
			zstd.WithEncoderLevel(zstd.SpeedDefault), zstd.WithAllLitEntropyCompression(true), zstd.WithSingleSegment(false))
	}
}

// compress returns nil unless the literals shrink.
func (c *compressor) compress(how Compression, literals []byte) (packed []byte) {
	switch {
	case len(literals) < minCompressed:
	case how == Fast:
		packed = s2.Encode(c.packed[:], literals)
	case how == Best:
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
	zstd     *zstd.Decoder
	framed   [len(zstdHeader) + blockHeaderSize + MaxRecord]byte
	literals [MaxFrame]byte
}

func (d *decompressor) decompress(how Compression, packed []byte) (literals []byte, ok bool) {
	var err error
	switch how {
	case Fast:
		if n, err := s2.DecodedLen(packed); err != nil || n > MaxFrame {
			return nil, false
		}
		literals, err = s2.Decode(d.literals[:], packed)
	case Best:
		if d.zstd == nil {
			d.zstd, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zstdWindow), zstd.WithDecodeAllCapLimit(true))
		}
		framed := le.AppendUint32(append(d.framed[:0], zstdHeader...), uint32(len(packed))<<3|lastCompressed)
		literals, err = d.zstd.DecodeAll(append(framed[:len(zstdHeader)+blockHeaderSize], packed...), d.literals[:0])
	default:
		return nil, false
	}
	return literals, err == nil
}
