package disk

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"hash"

	"refrain/cache"
)

// A file has four copies of a header, and then a slot for each page. docs/protocol.md has every byte.
const (
	version = 1
	magic   = "refrain store"

	saltSize = 16
	sealHead = saltSize + 8 // and a counter, which is the nonce
	tagSize  = 16

	headerCopies = 4
	headerStride = 4096
	headerSize   = 1 + len(magic) + sealHead + 4*8 + tagSize
	firstSlot    = headerCopies * headerStride

	notesSize = 5 * 8
	slotSize  = sealHead + notesSize + cache.PageSize + tagSize
)

var be = binary.BigEndian

// A header says what both files are for.
type header struct {
	Pages, Hand uint64
	Slots       [2]uint64 // that each file has at least
}

// A crypter seals with AES-256-GCM, under keys that HKDF makes from the tunnel's key and a random salt.
type crypter struct {
	key              [32]byte
	sealing, opening saltedKey
	counter          uint64
	mac              hash.Hash
	scratch          [32]byte
	nonce            [12]byte
}

type saltedKey struct {
	salt [saltSize]byte
	cipher.AEAD
}

func newCrypter(key [32]byte) *crypter {
	c := &crypter{key: key}
	c.mac = hmac.New(sha256.New, c.derive(nil, "refrain page sums 1"))
	c.changeKey()
	return c
}

// None of these calls can fail, with lengths that are constant.

func (c *crypter) derive(salt []byte, purpose string) []byte {
	key, _ := hkdf.Key(sha256.New, c.key[:], salt, purpose, 32)
	return key
}

func (c *crypter) keyFor(salt [saltSize]byte) saltedKey {
	block, _ := aes.NewCipher(c.derive(salt[:], "refrain store files 1"))
	aead, _ := cipher.NewGCM(block)
	return saltedKey{salt, aead}
}

// changeKey is for each pass, so that no key seals much, and a virtual machine that is rolled back soon has another.
func (c *crypter) changeKey() {
	var salt [saltSize]byte
	_, _ = rand.Read(salt[:])
	c.sealing, c.counter = c.keyFor(salt), 0
}

// seal works in place. The plain bytes lie between room for the head and for the tag.
func (c *crypter) seal(box, context []byte) {
	c.counter++
	be.PutUint64(box[copy(box, c.sealing.salt[:]):], c.counter)
	copy(c.nonce[4:], box[saltSize:])
	plain := box[sealHead : len(box)-tagSize]
	c.sealing.Seal(plain[:0], c.nonce[:], plain, context)
}

func (c *crypter) open(box, context []byte) (plain []byte, ok bool) {
	if salt := [saltSize]byte(box); c.opening.AEAD == nil || salt != c.opening.salt {
		c.opening = c.keyFor(salt)
	}
	copy(c.nonce[4:], box[saltSize:])
	plain, err := c.opening.Open(box[sealHead:sealHead], c.nonce[:], box[sealHead:], context)
	return plain, err == nil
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
	out, _ = binary.Append(append(out, make([]byte, sealHead)...), be, h)
	out = append(out, make([]byte, tagSize)...)
	c.seal(out[start:], out[:start])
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
		if plain, ok := c.open(sealed[1+len(magic):], sealed[:1+len(magic)]); ok {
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
	return (*[cache.PageSize]byte)(slot[sealHead+notesSize:])
}

// sealSlot takes one that has the page's bytes already.
func (c *crypter) sealSlot(slot []byte, name slotName, p cache.Page, sum uint64) {
	for i, note := range [...]uint64{p.Generation, p.Chunks, uint64(p.Next), uint64(p.Prev), sum} {
		be.PutUint64(slot[sealHead+8*i:], note)
	}
	c.seal(slot[:slotSize], c.context(name))
}

func (c *crypter) openSlot(slot []byte, name slotName) (p cache.Page, sum uint64, ok bool) {
	plain, ok := c.open(slot[:slotSize], c.context(name))
	if !ok {
		return cache.Page{}, 0, false
	}
	note := func(i int) uint64 { return be.Uint64(plain[8*i:]) }
	return cache.Page{Generation: note(0), Chunks: note(1), Next: cache.Position(note(2)), Prev: cache.Position(note(3))}, note(4), true
}

// isBlank reports whether a slot has never been written.
func isBlank(slot []byte) bool { return [sealHead]byte(slot) == [sealHead]byte{} }

func slotOffset(number int) int64 { return firstSlot + int64(number)*slotSize }
