package settings

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	"refrain/internal/wgconf"
)

// nodeOnly are the live settings that cannot differ from peer to peer.
var nodeOnly = []string{"policy", "mac-learning", "autotune"}

// forPeer reports whether one peer can have a value of its own.
func forPeer(s *Setting) bool { return s.Live && !slices.Contains(nodeOnly, s.Name) }

// IsHub reports whether the file has any number of peers but one.
func IsHub(v *Values) bool { return v.file != nil && len(v.file.Peers) != 1 }

// A choices has the values that one peer has of its own, by name. It is copied before a change.
type choices map[string]string

// SetForPeer is Assign for one peer. The value "default" gives it the node's again.
func SetForPeer(v *Values, key [32]byte, pairs ...string) error {
	own := maps.Clone(v.byPeer[key])
	var faults []error
	for _, pair := range pairs {
		name, value, ok := strings.Cut(pair, "=")
		if !ok {
			return new(Values).Assign(pair)
		}
		faults = append(faults, own.set(name, value))
	}
	if err := errors.Join(faults...); err != nil {
		return err
	}
	byPeer := map[[32]byte]choices{}
	maps.Copy(byPeer, v.byPeer)
	byPeer[key], v.byPeer = own, byPeer
	return nil
}

func (c *choices) set(name, value string) error {
	s, err := Find(name)
	if err != nil {
		return err
	}
	if !forPeer(s) {
		return fmt.Errorf("%s is the same for all peers: set it without --peer", s.Name)
	}
	var tried Values
	if err := tried.Set(name, value); err != nil {
		return err
	}
	if *c == nil {
		*c = choices{}
	}
	delete(*c, s.Name)
	if tried.Chosen(s.Name) {
		(*c)[s.Name] = tried.Get(s)
	}
	return nil
}

// IsChosenForPeer reports whether a peer has a value of its own.
func IsChosenForPeer(v *Values, key [32]byte, name string) bool {
	_, ok := v.byPeer[key][name]
	return ok
}

// IsLonePeers reports whether a value of the node's is from under the file's only [Peer].
func IsLonePeers(v *Values, s *Setting) bool {
	if IsHub(v) || !forPeer(s) || IsChosenForPeer(v, v.file.Peers[0].PublicKey, s.Name) {
		return false
	}
	return slices.ContainsFunc(v.file.Peers[0].Settings, func(typed wgconf.Setting) bool {
		found, _ := Find(typed.Name)
		return found == s
	})
}

// PeerChoices yields the names and values of those, in the order of the names.
func PeerChoices(v *Values, key [32]byte) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for _, name := range slices.Sorted(maps.Keys(v.byPeer[key])) {
			if !yield(name, v.byPeer[key][name]) {
				return
			}
		}
	}
}

// OfPeer returns the values for one of the file's peers. At a hub, the node's wan-rate is that of the uplink, and each peer's own is found.
func OfPeer(v *Values, peer *wgconf.Peer, atHub bool) *Values {
	own := *v
	own.section = peer
	if IsHub(v) {
		own.Peer = peer.Endpoint
	}
	if atHub && own.WANRate != 0 {
		own.WANRate = AutoRate
	}
	for name, value := range v.byPeer[peer.PublicKey] {
		_ = own.Set(name, value) // it has been tried
	}
	if !atHub && v.WANRate > 0 && own.WANRate > v.WANRate {
		own.WANRate = v.WANRate
	}
	return &own
}

// SectionOf returns the [Peer] that such values are for, or nil.
func SectionOf(v *Values) *wgconf.Peer { return v.section }
