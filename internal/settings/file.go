package settings

import (
	"errors"
	"fmt"

	"refrain/internal/wgconf"
)

// These are functions and not methods, since Values is public under another name.

// UseFile takes what a WireGuard file says, and keeps the file with the values.
func UseFile(v *Values, f *wgconf.File) error {
	v.file = f
	var faults []error
	seen := map[string]int{}
	set := func(line int, name, value string) {
		s, err := Find(name)
		switch {
		case err != nil:
		case seen[s.Name] != 0:
			err = fmt.Errorf("%s is set on line %d too: keep one", s.Name, seen[s.Name])
		default:
			seen[s.Name] = line
			err = v.Set(name, value)
		}
		if err != nil && len(faults) < 10 {
			faults = append(faults, f.Fault(line, "%w", err))
		}
	}
	if f.Peer.Endpoint != "" {
		set(f.Line("Endpoint"), "peer", f.Peer.Endpoint)
	}
	if f.ListenPort != 0 {
		set(f.Line("ListenPort"), "listen", fmt.Sprint(":", f.ListenPort))
	}
	for _, s := range f.Settings {
		set(s.Line, s.Name, s.Value)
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
