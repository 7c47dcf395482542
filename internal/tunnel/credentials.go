package tunnel

import (
	"crypto/hkdf"
	"crypto/sha256"
	"io"

	"github.com/flynn/noise"
)

// Credentials are what the two ends know each other by: a key that they share, or a key pair each.
type Credentials struct {
	Shared        [32]byte // with key pairs, it may be all zero
	Private, Peer [32]byte // this end's private key, and the other's public one
}

func (c *Credentials) paired() bool { return c.Peer != [32]byte{} }

// Secret returns a key that both ends have, and nobody else.
func (c *Credentials) Secret() [32]byte {
	if !c.paired() {
		return c.Shared
	}
	common, _ := noise.DH25519.DH(c.Private[:], c.Peer[:]) // a key for which it fails makes no session either
	secret, _ := hkdf.Key(sha256.New, common, c.Shared[:], "refrain stores of key pairs 1", 32)
	return [32]byte(secret)
}

var (
	sharedSuite = noise.NewCipherSuite(noise.DH25519, noise.CipherAESGCM, noise.HashSHA256)
	pairSuite   = noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashBLAKE2s)
)

// An identity is credentials that are ready for use.
type identity struct {
	Credentials
	public   [32]byte
	prologue string
}

func newIdentity(c Credentials) identity {
	id := identity{Credentials: c, prologue: "refrain tunnel"}
	if c.paired() {
		basePoint := [32]byte{9}
		public, _ := noise.DH25519.DH(c.Private[:], basePoint[:]) // which never gives zero
		id.public = [32]byte(public)
	}
	return id
}

// initiationKind returns the first byte of an initiation.
func (id *identity) initiationKind() byte {
	if id.paired() {
		return pairInitiation
	}
	return initiation
}

// newNoise starts NNpsk0 for a shared key, and IKpsk2 for key pairs.
func (id *identity) newNoise(random io.Reader, initiator bool) *noise.HandshakeState {
	config := noise.Config{
		CipherSuite: sharedSuite, Pattern: noise.HandshakeNN, Initiator: initiator,
		Prologue: []byte(id.prologue), PresharedKey: id.Shared[:], Random: random,
	}
	if id.paired() {
		config.CipherSuite, config.Pattern = pairSuite, noise.HandshakeIK
		config.PresharedKeyPlacement = 2
		config.StaticKeypair = noise.DHKey{Private: id.Private[:], Public: id.public[:]}
	}
	if id.paired() && initiator {
		config.PeerStatic = id.Peer[:]
	}
	state, _ := noise.NewHandshakeState(config) // the only error is a key of the wrong length
	return state
}
