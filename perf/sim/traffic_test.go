package sim

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"slices"

	"refrain/internal/packet"
	"refrain/perf/internal/traffic"
)

const (
	contentSize = 1 << 20
	blockSize   = 1024
)

// The contents that flows carry parts of.
var (
	secret = []byte("a secret of the LAN")
	noise  = func() []byte {
		data := make([]byte, contentSize)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		return data
	}()
	words = func() (data []byte) {
		vocabulary := append(bytes.Fields([]byte("<p> </p> the refrain of a song returns after each verse and is seldom new")), secret)
		for _, b := range noise[:contentSize/4] {
			data = append(append(data, vocabulary[int(b)%len(vocabulary)]...), ' ')
		}
		return data[:contentSize]
	}()
	// These end in their own CRC32C, so a frame's checksum cannot tell one from another.
	blocks = func() (data []byte) {
		for block := range slices.Chunk(noise, blockSize) {
			data = binary.LittleEndian.AppendUint32(append(data, block[4:]...), crc32.Checksum(block[4:], crc32.MakeTable(crc32.Castagnoli)))
		}
		return data
	}()
	cycles = append(make([]byte, contentSize/2), bytes.Repeat([]byte("tra-la-"), contentSize/7)...)
)

type flow struct {
	traffic.Flow
	rest    []byte
	segment int
	udp     bool
	recent  [][]byte
}

// A source makes up one site's frames.
type source struct {
	random *rand.Rand
	span   int // of the contents in use: the shorter, the more repeats
	flows  []flow
	count  int
	long   bool // its flows are bulk transfers of bytes that do not compress
}

func newSource(random *rand.Rand) *source {
	return &source{random: random, span: pick(random, 32<<10, 256<<10, contentSize), flows: make([]flow, pick(random, 1, 4, 100))}
}

func (s *source) begin(f *flow) {
	s.count++
	content, start := pick(s.random, noise, words, blocks, cycles), s.random.IntN(s.span)
	*f = flow{Flow: traffic.Flow{Number: s.count}, udp: s.random.IntN(5) == 0, segment: pick(s.random, traffic.MSS, traffic.MSS, traffic.MSS, 8948, 500, 90, 7)}
	if s.long {
		content, f.segment = pick(s.random, noise, noise, blocks), traffic.MSS
	}
	if &content[0] == &blocks[0] {
		start, f.segment = start/blockSize*blockSize, blockSize
	}
	f.rest = content[start:min(s.span, start+f.segment*(1+s.random.IntN(100)))]
}

// burst calls send with a few frames of one flow.
func (s *source) burst(send func(frame []byte, flow int)) {
	f := &s.flows[s.random.IntN(len(s.flows))]
	for range 1 + s.random.IntN(12) {
		if len(f.rest) == 0 {
			s.begin(f)
		}
		payload := f.rest[:min(f.segment, len(f.rest))]
		switch roll := s.random.IntN(100); {
		case roll == 0: // not IP, or IP that makes no sense
			frame := bytes.Clone(noise[s.random.IntN(1000):][:packet.EthernetSize+s.random.IntN(pick(s.random, 60, 9203))])
			binary.BigEndian.PutUint16(frame[12:], pick[uint16](s.random, 0x0800, 0x86dd, 0x8100, 0x8847, 0x88b5))
			send(frame, 0)
		case roll < 5 && len(f.recent) > 0:
			send(pick(s.random, f.recent...), f.Number)
		case roll < 15 && !f.udp:
			send(f.Segment(nil, nil), f.Number)
		case f.udp:
			send(f.Datagram(nil, payload), f.Number)
			f.rest = f.rest[len(payload):]
		default:
			frame := f.Segment(nil, payload)
			f.rest = f.rest[len(payload):]
			if roll < 20 {
				frame[len(frame)-1-s.random.IntN(len(payload))]++
			}
			f.recent = append(f.recent[max(len(f.recent)-7, 0):], frame)
			send(frame, f.Number)
		}
	}
}
