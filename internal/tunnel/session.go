package tunnel

import (
	"crypto/aes"
	"crypto/cipher"
	"runtime"

	"golang.org/x/crypto/chacha20poly1305"
	"golang.org/x/sys/cpu"
)

// A Session is a pair of keys and the names that the two ends know them by.
type Session struct {
	local, remote uint32
	seal, open    cipher.AEAD
	rank          int // grows with each session that this end puts in its Keys
}

// HasAES reports whether this processor has instructions for AES-GCM.
func HasAES() bool {
	return cpu.X86.HasAES && cpu.X86.HasPCLMULQDQ || cpu.ARM64.HasAES && cpu.ARM64.HasPMULL || cpu.S390X.HasAESGCM || runtime.GOARCH == "ppc64le"
}

// newSession takes keys that have come out of Noise, whose nonces could not be split among lanes.
func newSession(local, remote uint32, seal, open [32]byte, chaCha bool) *Session {
	return &Session{local: local, remote: remote, seal: newCipher(seal, chaCha), open: newCipher(open, chaCha)}
}

// newCipher cannot fail, since the key has a valid length.
func newCipher(key [32]byte, chaCha bool) (aead cipher.AEAD) {
	if chaCha {
		aead, _ = chacha20poly1305.New(key[:])
		return aead
	}
	block, _ := aes.NewCipher(key[:])
	aead, _ = cipher.NewGCM(block)
	return aead
}

// proofNonce differs from every lane's in its first byte.
func proofNonce(kind byte) []byte { return append([]byte{kind}, make([]byte, 11)...) }

func (s *Session) proof(kind byte) []byte {
	return s.seal.Seal(messageHeader(kind, s.remote), proofNonce(kind), nil, nil)
}

func (s *Session) proves(message []byte) bool {
	if s == nil || be.Uint32(message)&sessionMask != s.local {
		return false
	}
	_, err := s.open.Open(nil, proofNonce(message[0]), message[4:], nil)
	return err == nil
}

// Keys are the sessions in use.
type Keys struct {
	Current *Session
	// others are older sessions, for datagrams still under way, and newer ones, for a
	// peer that has changed over while its word of that was lost. The latest is first.
	others [4]*Session
}

func (k *Keys) keep(s *Session) {
	copy(k.others[1:], k.others[:])
	k.others[0] = s
}

// forgetOlder reports whether there were any sessions older than the current one.
func (k *Keys) forgetOlder() (had bool) {
	for i, s := range k.others {
		if s != nil && s.rank < k.Current.rank {
			k.others[i], had = nil, true
		}
	}
	return had
}

func (k *Keys) find(name uint32) *Session {
	if k.Current != nil && k.Current.local == name {
		return k.Current
	}
	for _, s := range k.others {
		if s != nil && s.local == name {
			return s
		}
	}
	return nil
}
