package tier

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"refrain/internal/disk"
)

// A volume is two files: boxes with segments, and an index of them. docs/protocol.md has every byte.
const (
	version = 1
	magic   = "refrain segment"
	// Both files start with those.
	prefixSize = 1 + len(magic)

	dataSuffix, indexSuffix = ".data", ".index"
)

var (
	be         = binary.BigEndian
	prefix     = append([]byte{version}, magic...)
	headerSize = prefixSize + boxSize(binary.Size(header{}))
	entrySize  = boxSize(binary.Size(entry{}))
)

// An ownerID stands for a peer's key in the names of files.
type ownerID uint64

// A header is the only part of a volume that is ever written again.
type header struct {
	Started int64  // in Unix seconds
	Turn    uint32 // its place in the order of eviction
	Credit  uint64
}

// An entry describes a segment.
type entry struct {
	Name, Follows        name
	Offset, Size, Stored uint32
	Flags                uint8
	Hooks                [mostHooks]uint64 // zero is none
}

func fileStem(owner ownerID, number uint32) string { return fmt.Sprintf("%016x-%08x", owner, number) }

// parseFileName reports false for a file that is none of a tier's.
func parseFileName(file string) (owner ownerID, number uint32, ok bool) {
	_, _ = fmt.Sscanf(file, "%16x-%8x", &owner, &number) // the comparison tells
	stem := fileStem(owner, number)
	return owner, number, number != 0 && (file == stem+dataSuffix || file == stem+indexSuffix)
}

// A box opens only as what it was sealed as, and only in its own volume.
const (
	asHeader = iota
	asEntry
	asSegment
)

func boxContext(as byte, volume uint32, n name) []byte {
	return append(be.AppendUint32([]byte{version, as}, volume), n[:]...)
}

func appendSealed(out []byte, s *disk.Sealer, as byte, volume uint32, value any) []byte {
	start := len(out)
	out, _ = binary.Append(append(out, make([]byte, disk.BoxHead)...), be, value) // a struct of numbers always encodes
	out = append(out, make([]byte, disk.BoxTag)...)
	s.Seal(out[start:], boxContext(as, volume, name{}))
	return out
}

func sealHeader(s *disk.Sealer, volume uint32, h header) []byte {
	return appendSealed(bytes.Clone(prefix), s, asHeader, volume, h)
}

// parseIndex returns what is sound of an index file, and how many entries are not. A header that is not is zero.
func parseIndex(s *disk.Sealer, volume uint32, file []byte) (h header, entries []entry, damaged int) {
	if len(file) < headerSize {
		return h, nil, 0
	}
	if plain, ok := s.Open(file[prefixSize:headerSize], boxContext(asHeader, volume, name{})); ok {
		_, _ = binary.Decode(plain, be, &h) // it has the size
	}
	context := boxContext(asEntry, volume, name{})
	for rest := file[headerSize:]; len(rest) >= entrySize; rest = rest[entrySize:] {
		plain, ok := s.Open(rest[:entrySize], context)
		if !ok {
			damaged++
			continue
		}
		if e := decodeEntry(plain); e.Size > 0 && e.Size <= mostSegment && e.Stored <= e.Size {
			entries = append(entries, e)
		}
	}
	return h, entries, damaged
}

// decodeEntry is binary.Decode, which would take most of the time of a start.
func decodeEntry(plain []byte) (e entry) {
	r := reader{rest: plain}
	e.Name, e.Follows = name(r.take(len(e.Name))), name(r.take(len(e.Name)))
	for _, field := range [...]*uint32{&e.Offset, &e.Size, &e.Stored} {
		*field = be.Uint32(r.take(4))
	}
	e.Flags = r.byte() & (isRecipe | wasReceived)
	for i := range e.Hooks {
		e.Hooks[i] = be.Uint64(r.take(8))
	}
	return e
}
