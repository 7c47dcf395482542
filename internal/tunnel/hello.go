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

// A hello is what an end says of itself: a fixed part that every version has, and from version 2 on a list of features.
type hello struct {
	greeting
	features Features
	payload  uint8
}

type greeting struct {
	MinVersion, MaxVersion uint8
	Lanes                  uint8
	Flags                  uint8
	Session                uint32
	Instance               uint64 // random for each run
	Epoch                  uint64 // the initiator's present one; the responder's choice
	StoreSize              uint64
	Stamp                  uint64 // grows with each initiation
	MoreFlags              uint8  // which the first two releases leave out
}

// These flags are about one handshake. The others are in version1.go.
const (
	wantsFlush = 1 << iota
	waitsForCall
)

// Each feature in the list is its kind, the length of its value, and that. One that is unknown is skipped.
const (
	payloadFeature = 1 // what the frames are, in a byte
	blocksFeature  = 2
)

// ethernet is the only payload that this build carries. The next is for IP packets.
const ethernet = 0

// Features are what has been added since the first release.
type Features struct {
	Repairs, Accelerates bool
	HandsBack            bool // it goes on with an accelerated connection that the other end has left
	Shares               bool // the stores work both ways
	Restores             bool // it can agree on pages from an earlier epoch
	Saves                bool // it keeps its stores on disk; of Terms, either end does
	Blocks               bool // it takes trains and blocks
}

func (f Features) and(o Features) Features {
	return Features{
		Repairs: f.Repairs && o.Repairs, Accelerates: f.Accelerates && o.Accelerates, HandsBack: f.HandsBack && o.HandsBack,
		Shares: f.Shares && o.Shares, Restores: f.Restores && o.Restores, Saves: f.Saves || o.Saves, Blocks: f.Blocks && o.Blocks,
	}
}

func (h hello) bytes() []byte {
	h.setFlags(h.features)
	out, _ := binary.Append(nil, be, h.greeting) // a struct of numbers always encodes
	if h.MaxVersion == 1 {
		return shorten(out)
	}
	out = append(out, payloadFeature, 1, h.payload)
	if h.features.Blocks {
		out = append(out, blocksFeature, 0)
	}
	return out
}

func parseHello(payload []byte) (h hello, ok bool) {
	size, err := binary.Decode(append(slices.Clip(payload), 0), be, &h.greeting)
	if err != nil {
		return h, false
	}
	h.features = h.flagged()
	for list := payload[min(size, len(payload)):]; len(list) > 0 && h.MaxVersion > 1; {
		kind := list[0]
		var value []byte
		if value, list, ok = cut(list[1:]); !ok {
			return h, false
		}
		switch {
		case kind == payloadFeature && len(value) > 0:
			h.payload = value[0]
		case kind == blocksFeature:
			h.features.Blocks = true
		}
	}
	return h, true
}

// version returns the newest protocol that the two ends share, or zero if they cannot talk.
func (h *hello) version(peer *hello) int {
	newest := min(h.MaxVersion, peer.MaxVersion)
	if newest < max(h.MinVersion, peer.MinVersion) || h.payload != peer.payload {
		return 0
	}
	return int(newest)
}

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
