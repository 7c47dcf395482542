package disk

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
)

// A box is a head, sealed bytes and a tag.
const (
	BoxHead = saltSize + 8 // and a counter, which is the nonce
	BoxTag  = 16

	saltSize = 16
)

// A Sealer makes boxes with AES-256-GCM, under keys that HKDF makes from the tunnel's key and a random salt.
type Sealer struct {
	key              [32]byte
	purpose          string
	sealing, opening saltedKey
	counter          uint64
	nonce            [12]byte
}

type saltedKey struct {
	salt [saltSize]byte
	cipher.AEAD
}

// NewSealer returns one whose boxes open for no other purpose.
func NewSealer(key [32]byte, purpose string) *Sealer {
	s := &Sealer{key: key, purpose: purpose}
	s.ChangeKey()
	return s
}

// Derive makes a key for one purpose. Like the calls below, it cannot fail with lengths that are constant.
func Derive(key [32]byte, salt []byte, purpose string) []byte {
	derived, _ := hkdf.Key(sha256.New, key[:], salt, purpose, 32)
	return derived
}

func (s *Sealer) keyFor(salt [saltSize]byte) saltedKey {
	block, _ := aes.NewCipher(Derive(s.key, salt[:], s.purpose))
	aead, _ := cipher.NewGCM(block)
	return saltedKey{salt, aead}
}

// ChangeKey is for now and then, so that no key seals much, and a virtual machine that is rolled back soon has another.
func (s *Sealer) ChangeKey() {
	var salt [saltSize]byte
	_, _ = rand.Read(salt[:])
	s.sealing, s.counter = s.keyFor(salt), 0
}

// Seal works in place. The plain bytes lie between room for the head and for the tag.
func (s *Sealer) Seal(box, context []byte) {
	s.counter++
	be.PutUint64(box[copy(box, s.sealing.salt[:]):], s.counter)
	copy(s.nonce[4:], box[saltSize:])
	plain := box[BoxHead : len(box)-BoxTag]
	s.sealing.Seal(plain[:0], s.nonce[:], plain, context)
}

// Open works in place too.
func (s *Sealer) Open(box, context []byte) (plain []byte, ok bool) {
	if salt := [saltSize]byte(box); s.opening.AEAD == nil || salt != s.opening.salt {
		s.opening = s.keyFor(salt)
	}
	copy(s.nonce[4:], box[saltSize:])
	plain, err := s.opening.Open(box[BoxHead:BoxHead], s.nonce[:], box[BoxHead:], context)
	return plain, err == nil
}
