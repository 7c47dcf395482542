package dataplane

import (
	"net/netip"
	"slices"
	"time"

	"refrain/internal/peer"
	"refrain/internal/settings"
	"refrain/internal/tunnel"
	"refrain/internal/wgconf"
)

// KeyStats describe how a tunnel is sealed.
type KeyStats struct {
	Cipher             string // once the ends have met
	PublicKey, PeerKey string // empty with a shared key
	// OldKeysLeft is for how long the session from before a change of keys may last, while there is no new one.
	OldKeysLeft time.Duration
	// These count initiations that were refused, besides Counters.Rejects.
	Stale, Throttled uint64
	// Twins are two machines that take turns with the peer's key, if there are any. IsTwin says that another has this end's.
	Twins  [2]netip.AddrPort
	IsTwin bool
}

// credentialsOf takes one peer's settings. It prefers the key pairs of a WireGuard file to the shared key.
func credentialsOf(s *Settings, shared [32]byte) tunnel.Credentials {
	if section := settings.SectionOf(s); section != nil {
		return tunnel.Credentials{Shared: section.PresharedKey, Private: settings.FileOf(s).PrivateKey, Peer: section.PublicKey}
	}
	return tunnel.Credentials{Shared: shared}
}

// Rekey takes the keys of the WireGuard file that s is from, or else the shared key. If they have changed, the
// tunnel goes on with its session and its stores, and has ten minutes for a handshake with the new ones.
// But a replaced public key never gets other AllowedIPs than it had: its session ends with them.
//
// A file with more or fewer peers than one makes a routed end a hub, for good. A hub knows its peers by their public keys: it
// adds those that are new, and ends the sessions of those that are gone at once. Apply must follow, for their AllowedIPs.
func (e *End) Rekey(s Settings, key [32]byte) {
	e.control.Lock()
	defer e.control.Unlock()
	sole, file := e.members.sole(), settings.FileOf(&s)
	switch {
	case e.allowed != nil && settings.Routed(&s) && (e.hub != nil || settings.IsHub(&s)):
		e.peersError = e.followFile(&s)
	case sole == nil || settings.IsHub(&s):
	case file == nil:
		sole.Rekey(credentialsOf(&s, key))
	default:
		e.rekeySole(sole, &s, &file.Peers[0])
	}
}

func (e *End) rekeySole(sole *member, s *Settings, section *wgconf.Peer) {
	sole.Rekey(credentialsOf(settings.OfPeer(s, section, false), [32]byte{}))
	if was := settings.SectionOf(sole.Settings()); was != nil && !slices.Equal(was.AllowedIPs, section.AllowedIPs) {
		sole.DropFormerPeer()
	}
	clear(e.members.byKey)
	sole.key, e.members.byKey[section.PublicKey] = section.PublicKey, sole
}

func (s *KeyStats) describe(p *peer.Peer, status *peer.Status) {
	s.PublicKey, s.PeerKey = p.PublicKeys()
	s.OldKeysLeft = status.OldKeysLeft
	s.Twins, s.IsTwin = status.Twins.There, status.Twins.Here
	if status.Terms.ChaCha {
		s.Cipher = "chacha20-poly1305"
	} else if status.Terms.Version > 0 {
		s.Cipher = "aes-256-gcm"
	}
}
