package dataplane

import (
	"slices"
	"time"

	"refrain/internal/peer"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
)

// KeyStats describe how a tunnel is sealed.
type KeyStats struct {
	Cipher             string // once the ends have met
	PublicKey, PeerKey string // empty with a shared key
	// OldKeysLeft is for how long the session from before a change of keys may last, while there is no new one.
	OldKeysLeft time.Duration
	// These count initiations that were refused, besides Counters.Rejects.
	Stale, Throttled uint64
}

// credentialsOf prefers the key pairs of a WireGuard file to the shared key.
func credentialsOf(s *Settings, shared [32]byte) tunnel.Credentials {
	if f := settings.FileOf(s); f != nil {
		return tunnel.Credentials{Shared: f.Peer.PresharedKey, Private: f.PrivateKey, Peer: f.Peer.PublicKey}
	}
	return tunnel.Credentials{Shared: shared}
}

// Rekey takes the keys of the WireGuard file that s is from, or else the shared key. If they have changed, the
// tunnel goes on with its session and its stores, and has ten minutes for a handshake with the new ones.
// But a replaced public key never gets other AllowedIPs than it had: its session ends with them.
func (e *End) Rekey(s Settings, key [32]byte) {
	e.eachPeer(func(p *peer.Peer) {
		p.Rekey(credentialsOf(&s, key))
		if was, is := e.allowed.file, settings.FileOf(&s); was != nil && is != nil && !slices.Equal(was.Peer.AllowedIPs, is.Peer.AllowedIPs) {
			p.DropFormerPeer()
		}
	})
}

func keyStats(p *peer.Status) KeyStats {
	s := KeyStats{
		PublicKey: p.PublicKey, PeerKey: p.PeerKey, OldKeysLeft: p.OldKeysLeft,
		Stale: p.Messages.Refused[tunnel.Stale], Throttled: p.Messages.Refused[tunnel.Throttled],
	}
	if p.Terms.ChaCha {
		s.Cipher = "chacha20-poly1305"
	} else if p.Terms.Version > 0 {
		s.Cipher = "aes-256-gcm"
	}
	return s
}
