package shim

import (
	"bytes"
	"io"
	"math/rand/v2"

	"github.com/klauspost/compress/zstd"

	"refrain/internal/protocol"
)

var streamLevels = [protocol.MostSpare]zstd.EncoderLevel{zstd.SpeedDefault, zstd.SpeedBetterCompression}

// A streamWriter packs the literals of a lane's blocks as one zstd frame, so that each has the earlier ones for its history.
// Any verdict against them starts a new frame.
type streamWriter struct {
	encoders [len(streamLevels)]*zstd.Encoder
	frugal   bool
	history  int           // how far back blocks may refer
	current  *zstd.Encoder // or nil
	packed   bytes.Buffer
	number   uint64 // of the last block; it counts on through new frames

	first, last, judged uint64 // records
}

func (s *streamWriter) pack(literals []byte, spare int, record uint64) (how byte, packed []byte) {
	s.packed.Reset()
	how = protocol.StreamGoesOn
	if encoder := s.encoder(spare - 1); encoder != s.current {
		how, s.first = protocol.StreamStarts, record
		s.current = encoder
		s.current.Reset(&s.packed)
	}
	s.number++
	s.last = record
	_, _ = s.current.Write(literals) // a buffer takes everything
	_ = s.current.Flush()
	return how, s.packed.Bytes()
}

func (s *streamWriter) encoder(level int) *zstd.Encoder {
	if s.history < protocol.LongHistory {
		level = 0
	}
	if s.encoders[level] == nil {
		s.encoders[level] = newZstd(streamLevels[level], s.history)
		s.packed.Grow(protocol.MaxRecord)
	}
	return s.encoders[level]
}

// Populate makes the memory of zstd resident, which would otherwise hold up the first frames for milliseconds. It takes about 27 MiB.
func (e *Encoder) Populate() {
	filler, zeros := make([]byte, maxBlock), make([]byte, maxBlock)
	for i := range filler {
		filler[i] = byte(rand.Uint32() % 8) // which reaches all of a table
	}
	e.compressor.compress(Best, filler)
	for level := range streamLevels {
		encoder := e.stream.encoder(level)
		encoder.Reset(io.Discard)
		_, _ = encoder.Write(filler)
		for range 2 * e.stream.history / maxBlock {
			_, _ = encoder.Write(zeros)
		}
	}
	e.stream.end()
}

func (s *streamWriter) fit(history int) {
	if s.frugal {
		history = min(history, protocol.ShortHistory)
	}
	if history != s.history {
		s.end()
		clear(s.encoders[:])
		s.history, s.packed = history, bytes.Buffer{}
	}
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
	history int
}

func (s *streamReader) fit(history int) {
	if history != s.history {
		*s = streamReader{number: s.number, history: history}
	}
}

// unpack refuses a block unless it fills all of dst but one byte.
func (s *streamReader) unpack(dst []byte, how byte, number uint64, packed []byte) ([]byte, error) {
	switch {
	case s.history == 0:
		return nil, ErrMissing
	case how == protocol.StreamStarts && number > s.number:
		if s.decoder == nil {
			s.decoder, _ = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(uint64(s.history))) // the options are in range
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
