package shim

import (
	"bytes"

	"github.com/klauspost/compress/zstd"

	"refrain/internal/protocol"
)

// historySize is how far back the stream's blocks may refer.
const historySize = 4 << 20

var streamLevels = [protocol.MostSpare]zstd.EncoderLevel{zstd.SpeedDefault, zstd.SpeedBetterCompression}

// A streamWriter packs the literals of a lane's blocks as one zstd frame, so that each has the earlier ones for its history.
// Any verdict against them starts a new frame.
type streamWriter struct {
	encoders [len(streamLevels)]*zstd.Encoder
	current  *zstd.Encoder // or nil
	packed   bytes.Buffer
	number   uint64 // of the last block; it counts on through new frames

	first, last, judged uint64 // records
}

func (s *streamWriter) pack(literals []byte, spare int, record uint64) (how byte, packed []byte) {
	encoder := &s.encoders[spare-1]
	if *encoder == nil {
		*encoder = newZstd(streamLevels[spare-1], historySize)
		s.packed.Grow(protocol.MaxRecord)
	}
	s.packed.Reset()
	how = protocol.StreamGoesOn
	if s.current != *encoder {
		how, s.first = protocol.StreamStarts, record
		s.current = *encoder
		s.current.Reset(&s.packed)
	}
	s.number++
	s.last = record
	_, _ = s.current.Write(literals) // a buffer takes everything
	_ = s.current.Flush()
	return how, s.packed.Bytes()
}

func (s *streamWriter) end() { s.current = nil }

func (s *streamWriter) reset() {
	s.end()
	s.number, s.judged = 0, 0
}

func (s *streamWriter) judge(last uint64, applied bool) {
	if !applied && last > s.judged && last >= s.first && s.judged < s.last {
		s.end()
	}
	s.judged = max(s.judged, last)
}

// A streamReader unpacks them.
type streamReader struct {
	decoder *zstd.Decoder
	packed  bytes.Reader
	number  uint64 // of the last block
	intact  bool
}

// unpack refuses a block unless it fills all of dst but one byte.
func (s *streamReader) unpack(dst []byte, how byte, number uint64, packed []byte) ([]byte, error) {
	switch {
	case how == protocol.StreamStarts && number > s.number:
		if s.decoder == nil {
			s.decoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(historySize)) // the options are constants
		}
		s.intact = s.decoder.Reset(&s.packed) == nil
	case !s.intact || number != s.number+1:
		return nil, ErrMissing
	}
	s.number = number
	s.packed.Reset(packed)
	size := 0
	for s.intact && s.packed.Len() > 0 && size < len(dst) {
		n, err := s.decoder.Read(dst[size:]) // which stops at the end of a zstd block
		size, s.intact = size+n, err == nil
	}
	if s.intact = s.intact && size == len(dst)-1; !s.intact {
		return nil, ErrMalformed
	}
	return dst[:size], nil
}
