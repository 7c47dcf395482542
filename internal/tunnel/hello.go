package tunnel

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
	"slices"

	"github.com/flynn/noise"
)

// The first byte of a handshake message. The three after it name the receiver's
// session, except in an initiation.
const (
	initiation   = 1 + iota // Noise: psk, e; then a hello
	response                // Noise: e, ee; then a hello
	confirmation            // an empty sealed message, which proves that the initiation was no replay
	completion              // the same in return
)

const (
	sessionMask = 1<<24 - 1
	prologue    = "refrain tunnel"
	maxMessage  = 512
)

// A hello is what an end says of itself. Later versions may append to it.
type hello struct {
	MinVersion, MaxVersion uint8
	Lanes                  uint8
	Flags                  uint8
	Session                uint32
	Instance               uint64 // random for each run
	Epoch                  uint64 // the initiator's present one; the responder's choice
	StoreSize              uint64
	Stamp                  uint64 // grows with each initiation
	MoreFlags              uint8  // left out if it is zero, as in the first two releases
}

const (
	wantsFlush = 1 << iota
	waitsForCall
	canRepair
	canAccelerate
	sharesStores
	canRestore
	hasDisk
)

const canHandBack = 1 // in MoreFlags

// Features are what has been added since the first release.
type Features struct {
	Repairs, Accelerates bool
	HandsBack            bool // it goes on with an accelerated connection that the other end has left
	Shares               bool // the stores work both ways
	Restores             bool // it can agree on pages from an earlier epoch
	Saves                bool // it keeps its stores on disk; of Terms, either end does
}

func (f Features) flags() (flags uint8) {
	for flag, has := range map[uint8]bool{canRepair: f.Repairs, canAccelerate: f.Accelerates, sharesStores: f.Shares, canRestore: f.Restores, hasDisk: f.Saves} {
		if has {
			flags |= flag
		}
	}
	return flags
}

func featuresOf(own, peer *hello) Features {
	both := own.Flags & peer.Flags
	return Features{
		Repairs: both&canRepair != 0, Accelerates: both&canAccelerate != 0, Shares: both&sharesStores != 0,
		Restores: both&canRestore != 0, Saves: (own.Flags|peer.Flags)&hasDisk != 0,
		HandsBack: own.MoreFlags&peer.MoreFlags&canHandBack != 0,
	}
}

func (h *hello) bytes() []byte {
	out, _ := binary.Append(nil, be, h) // a struct of numbers always encodes
	if h.MoreFlags == 0 {
		return out[:len(out)-1]
	}
	return out
}

func parseHello(payload []byte) (h hello, ok bool) {
	_, err := binary.Decode(append(slices.Clip(payload), 0), be, &h)
	return h, err == nil
}

func (h *hello) compatible() bool { return h.MinVersion <= Version && Version <= h.MaxVersion }

func (h *hello) sane() bool {
	return h.Lanes >= 1 && h.Lanes <= MaxLanes && h.Session <= sessionMask && h.StoreSize >= 64<<10
}

var suite = noise.NewCipherSuite(noise.DH25519, noise.CipherAESGCM, noise.HashSHA256)

func newNoise(key *[32]byte, random io.Reader, initiator bool) *noise.HandshakeState {
	// The only error is a key of the wrong length.
	state, _ := noise.NewHandshakeState(noise.Config{
		CipherSuite: suite, Pattern: noise.HandshakeNN, Initiator: initiator,
		Prologue: []byte(prologue), PresharedKey: key[:], Random: random,
	})
	return state
}

// newSession takes the keys out of Noise, whose nonces could not be split among lanes.
func newSession(local, remote uint32, seal, open *noise.CipherState) *Session {
	gcm := func(state *noise.CipherState) cipher.AEAD {
		key := state.UnsafeKey()
		block, _ := aes.NewCipher(key[:]) // the key has a valid length
		aead, _ := cipher.NewGCM(block)
		return aead
	}
	return &Session{local: local, remote: remote, seal: gcm(seal), open: gcm(open)}
}

func messageHeader(kind byte, session uint32) []byte {
	return be.AppendUint32(nil, uint32(kind)<<24|session)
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
