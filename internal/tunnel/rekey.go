package tunnel

import (
	"encoding/base64"
	"time"
)

// OldKeysLast is for how long a session outlives the credentials that it was made with, so that the ends can change theirs in turn.
const OldKeysLast = 10 * time.Minute

// Rekey changes the credentials. No further handshake uses the old ones.
func (h *Handshake) Rekey(now time.Duration, c Credentials) {
	h.otherPeer = h.otherPeer && h.outdated
	if c.Peer != h.id.Peer {
		h.newestStamp, h.otherPeer = 0, true
	}
	h.useCredentials(c)
	h.attempt, h.offers = nil, nil
	if h.terms.epoch != 0 && !h.outdated {
		h.outdated, h.outdatedAt = true, now
	}
}

// DropFormerPeer ends a session at once if it was made with a public key that is no longer the peer's.
func (h *Handshake) DropFormerPeer(now time.Duration) {
	if h.outdated && h.otherPeer {
		h.outdatedAt = now - OldKeysLast
		h.expire(now)
	}
}

func (h *Handshake) useCredentials(c Credentials) {
	h.id = newIdentity(c)
	h.gate, h.jar = newGate(h.id.public, h.fill), cookieJar{}
	h.names = [2]string{}
	if h.id.paired() {
		h.names = [2]string{base64.StdEncoding.EncodeToString(h.id.public[:]), base64.StdEncoding.EncodeToString(h.id.Peer[:])}
	}
}

// PublicKeys returns this end's and the peer's in base64, or nothing with a shared key.
func (h *Handshake) PublicKeys() (own, peer string) {
	return h.names[0], h.names[1]
}

// OldKeysLeft returns for how long a session of earlier credentials may still be used, or zero if there is none.
func (h *Handshake) OldKeysLeft(now time.Duration) time.Duration {
	if !h.outdated {
		return 0
	}
	return max(h.outdatedAt+OldKeysLast-now, 1)
}

// expire ends such a session by keys that nobody else has. The epoch stays, for a peer that catches up.
func (h *Handshake) expire(now time.Duration) {
	if !h.outdated || now-h.outdatedAt < OldKeysLast {
		return
	}
	var seal, open [32]byte
	h.fill(seal[:])
	h.fill(open[:])
	h.outdated = false
	h.terms.Keys = Keys{Current: h.ranked(newSession(0, 0, seal, open, h.terms.ChaCha))}
	h.Install(h.terms, Expired)
}
