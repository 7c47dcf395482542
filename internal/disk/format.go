package disk

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"

	"refrain/cache"
)

// A file has four copies of a header, and then a slot for each page. docs/protocol.md has every byte.
const (
	version = 1
	magic   = "refrain store"

	headerCopies = 4
	headerStride = 4096
	headerSize   = 1 + len(magic) + BoxHead + 4*8 + BoxTag
	firstSlot    = headerCopies * headerStride

	notesSize = 5 * 8
	slotSize  = BoxHead + notesSize + cache.PageSize + BoxTag
)

var be = binary.BigEndian

// A header says what both files are for.
type header struct {
	Pages, Hand uint64
	Slots       [2]uint64 // that each file has at least
}

// A crypter seals the files, and sums pages.
type crypter struct {
	*Sealer
	mac     hash.Hash
	scratch [32]byte
}

func newCrypter(key [32]byte) *crypter {
	return &crypter{Sealer: NewSealer(key, "refrain store files 1"), mac: hmac.New(sha256.New, Derive(key, nil, "refrain page sums 1"))}
}

// words is valid until its next call.
func (c *crypter) words(values ...uint64) []byte {
	out := c.scratch[:0]
	for _, value := range values {
		out = be.AppendUint64(out, value)
	}
	return out
}

// sum is never zero. A group's has no generation, so it cannot pass for a page's.
func (c *crypter) sum(number int, generation, chunks uint64, content []byte) uint64 {
	c.mac.Reset()
	c.mac.Write(c.words(uint64(number), generation, chunks))
	c.mac.Write(content)
	return max(be.Uint64(c.mac.Sum(c.scratch[:0])), 1)
}

func (c *crypter) sealHeader(h *header) []byte {
	out := append([]byte{version}, magic...)
	start := len(out)
	out, _ = binary.Append(append(out, make([]byte, BoxHead)...), be, h)
	out = append(out, make([]byte, BoxTag)...)
	c.Seal(out[start:], out[:start])
	return out
}

// A finding is what is known of files, from the least to the most.
type finding uint8

const (
	noFiles finding = iota
	damagedFiles
	foreignFiles // they look whole, and the key does not open them
	newerFiles
	soundFiles
)

// openHeader takes the start of a file, and returns the newest copy that is sound.
func (c *crypter) openHeader(start []byte) (newest header, found finding) {
	for at := 0; at < min(len(start), firstSlot); at += headerStride {
		found = max(found, damagedFiles)
		if len(start) < at+headerSize || !bytes.HasPrefix(start[at+1:], []byte(magic)) {
			continue
		}
		sealed := start[at:][:headerSize]
		if sealed[0] > version {
			found = max(found, newerFiles)
			continue
		}
		found = max(found, foreignFiles)
		var h header
		if plain, ok := c.Open(sealed[1+len(magic):], sealed[:1+len(magic)]); ok {
			_, _ = binary.Decode(plain, be, &h) // it has the size
			found = soundFiles
		}
		if h.Hand > newest.Hand {
			newest = h
		}
	}
	return newest, found
}

// A slotName is bound into a slot's tag, so that it opens nowhere else.
type slotName struct{ side, pages, number int }

func (c *crypter) context(name slotName) []byte {
	return c.words(version, uint64(name.side), uint64(name.pages), uint64(name.number))
}

func slotBytes(slot []byte) *[cache.PageSize]byte {
	return (*[cache.PageSize]byte)(slot[BoxHead+notesSize:])
}

// sealSlot takes one that has the page's bytes already.
func (c *crypter) sealSlot(slot []byte, name slotName, p cache.Page, sum uint64) {
	for i, note := range [...]uint64{p.Generation, p.Chunks, uint64(p.Next), uint64(p.Prev), sum} {
		be.PutUint64(slot[BoxHead+8*i:], note)
	}
	c.Seal(slot[:slotSize], c.context(name))
}

func (c *crypter) openSlot(slot []byte, name slotName) (p cache.Page, sum uint64, ok bool) {
	plain, ok := c.Open(slot[:slotSize], c.context(name))
	if !ok {
		return cache.Page{}, 0, false
	}
	note := func(i int) uint64 { return be.Uint64(plain[8*i:]) }
	return cache.Page{Generation: note(0), Chunks: note(1), Next: cache.Position(note(2)), Prev: cache.Position(note(3))}, note(4), true
}

// isBlank reports whether a slot has never been written.
func isBlank(slot []byte) bool { return [BoxHead]byte(slot) == [BoxHead]byte{} }

func slotOffset(number int) int64 { return firstSlot + int64(number)*slotSize }
