package settings

import (
	"errors"
	"fmt"
	"maps"

	"refrain/internal/wgconf"
)

// These are functions and not methods, since Values is public under another name.

// UseFile takes what a WireGuard file says, and keeps the file with the values.
func UseFile(v *Values, f *wgconf.File) error {
	v.file, v.byPeer = f, map[[32]byte]choices{}
	var faults []error
	set := func(seen map[string]int, typed wgconf.Setting, set func(name, value string) error) {
		s, err := Find(typed.Name)
		switch {
		case err != nil:
		case seen[s.Name] != 0:
			err = fmt.Errorf("%s is set on line %d too: keep one", s.Name, seen[s.Name])
		default:
			seen[s.Name] = typed.Line
			err = set(typed.Name, typed.Value)
		}
		if err != nil && len(faults) < 10 {
			faults = append(faults, f.Fault(typed.Line, "%w", err))
		}
	}
	seen := map[string]int{}
	if !IsHub(v) && f.Peers[0].Endpoint != "" {
		set(seen, wgconf.Setting{Line: f.Line("Endpoint"), Name: "peer", Value: f.Peers[0].Endpoint}, v.Set)
	}
	if f.ListenPort != 0 {
		set(seen, wgconf.Setting{Line: f.Line("ListenPort"), Name: "listen", Value: fmt.Sprint(":", f.ListenPort)}, v.Set)
	}
	for _, typed := range f.Settings {
		set(seen, typed, v.Set)
	}
	inInterface := maps.Clone(seen)
	for i := range f.Peers {
		peer, seenHere := &f.Peers[i], map[string]int{}
		var own choices
		for _, typed := range peer.Settings {
			// What a lone peer has is the node's, so that get and set work on it as they do without a file.
			if s, err := Find(typed.Name); err == nil && forPeer(s) && (IsHub(v) || inInterface[s.Name] != 0) {
				set(seenHere, typed, own.set)
			} else {
				set(seen, typed, v.Set)
			}
		}
		if len(own) > 0 {
			v.byPeer[peer.PublicKey] = own
		}
	}
	return errors.Join(faults...)
}

// FileOf returns that file, or nil.
func FileOf(v *Values) *wgconf.File { return v.file }

// Routed reports whether the tunnel carries IP packets, from a TUN device. A file with lan set only gives an Ethernet tunnel its keys.
func Routed(v *Values) bool { return v.file != nil && v.LAN == "" }

// CheckFile names what the file and the other settings cannot have together.
func CheckFile(v *Values) error {
	f := v.file
	switch {
	case f == nil:
		return nil
	case v.KeyFile != "" && !v.HasNeighbours():
		return fmt.Errorf("%q has the keys, and key-file would only be for a cache's neighbours: leave it out", f.Path)
	case IsHub(v) && !Routed(v):
		return fmt.Errorf("%q has %d peers, and lan makes an Ethernet tunnel, which has one: leave lan out, or give each peer a file", f.Path, len(f.Peers))
	case IsHub(v) && v.Peer != "":
		return fmt.Errorf("%q has %d peers, and --peer does not say which: give that one an Endpoint instead", f.Path, len(f.Peers))
	case IsHub(v) && v.WANMode == "xdp":
		return errors.New("a hub uses UDP sockets, since its peers may be reached by different ways: leave wan-mode=xdp out")
	case Routed(v) && v.WANMode == "xdp" && v.WAN == "":
		return errors.New("wan-mode=xdp needs an interface: give --wan too")
	case Routed(v):
		return nil
	}
	var faults []error
	for _, key := range wgconf.RoutedKeys {
		if line := f.Line(key); line != 0 {
			faults = append(faults, f.Fault(line, "%s is for a routed tunnel, and lan makes an Ethernet one: remove the line, or leave lan out", key))
		}
	}
	return errors.Join(faults...)
}
