package labels

import (
	"bytes"

	"refrain/internal/tcp"
)

// blockSize is the run of a label's bytes that is kept and evicted as one.
const blockSize = 16 << 10

// content names a label's bytes. A label means nothing beyond its server.
type content struct {
	server endpoint
	vlans  uint32
	label  uint64
}

type blockKey struct {
	content
	index int64
}

type block struct {
	id    tcp.ID
	bytes []byte
	held  spans
}

// A store is a router's cache.
type store struct {
	blocks tcp.Table[blockKey, block]
	memory []byte
	// liars are the last labels that have stood for two different things. Nothing of them is read.
	liars [256]liar
}

type liar struct {
	content
	known bool
}

func (s *store) liarAt(c content) *liar { return &s.liars[c.label%uint64(len(s.liars))] }

func (s *store) distrusts(c content) bool { return *s.liarAt(c) == liar{c, true} }

func newStore(memory []byte) *store {
	return &store{blocks: tcp.NewTable[blockKey, block](len(memory) / blockSize), memory: memory}
}

// use returns a block, if it is there, and makes it the last to be evicted.
func (s *store) use(key blockKey) *block {
	b := s.blocks.Find(key)
	if b != nil {
		s.blocks.Use(0, b.id)
	}
	return b
}

func (s *store) open(key blockKey) *block {
	if b := s.use(key); b != nil {
		return b
	}
	if s.blocks.Full() {
		s.blocks.Remove(s.blocks.Oldest())
	}
	id, b := s.blocks.Add(0, key)
	*b = block{id: id, bytes: s.memory[int(id-1)*blockSize:][:blockSize]}
	s.blocks.Use(0, id)
	return b
}

// write returns how many of the bytes were new. It stops at any that differ from those held, which stay.
func (s *store) write(c content, offset int64, payload []byte) (added int64, agrees bool) {
	for len(payload) > 0 {
		b, at := s.open(blockKey{c, offset / blockSize}), offset%blockSize
		has, until := b.held.at(at)
		n := min(int64(len(payload)), min(until, blockSize)-at)
		if has && !bytes.Equal(b.bytes[at:at+n], payload[:n]) {
			*s.liarAt(c) = liar{c, true}
			return added, false
		}
		if !has && b.held.add(span{at, at + n}) {
			copy(b.bytes[at:], payload[:n])
			added += n
		}
		offset += n
		payload = payload[n:]
	}
	return added, true
}

// read fills dst from the offset on, up to the first byte that is missing.
func (s *store) read(dst []byte, c content, offset int64) []byte {
	n := 0
	for n < len(dst) && !s.distrusts(c) {
		position := offset + int64(n)
		b, at := s.use(blockKey{c, position / blockSize}), position%blockSize
		if b == nil {
			break
		}
		has, until := b.held.at(at)
		if !has {
			break
		}
		n += copy(dst[n:], b.bytes[at:until])
	}
	return dst[:n]
}

// stretch returns how many bytes in a row, from the offset on and up to most, are all held or all missing.
func (s *store) stretch(c content, offset, most int64, held bool) int64 {
	n := int64(0)
	for n < most {
		at := (offset + n) % blockSize
		has, until := false, int64(blockSize)
		if b := s.blocks.Find(blockKey{c, (offset + n) / blockSize}); b != nil && !s.distrusts(c) {
			has, until = b.held.at(at)
		}
		if has != held {
			break
		}
		n += min(until, blockSize) - at
	}
	return min(n, most)
}
