package settings

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"refrain/internal/human"
)

// Defaults returns the values of an end for which nothing has been set.
func Defaults() Values {
	var v Values
	for _, s := range Table {
		if !s.parse(&v, s.Default) {
			panic("the default of " + s.Name + " is out of its range")
		}
	}
	return v
}

// Find returns the setting with the given name. Its error suggests the nearest one.
func Find(name string) (*Setting, error) {
	row, err := find(name)
	if err != nil {
		return nil, err
	}
	return &Table[row], nil
}

func find(name string) (row int, err error) {
	plain := strings.ReplaceAll(strings.ToLower(strings.TrimSpace(name)), "_", "-")
	if row = slices.IndexFunc(Table, func(s Setting) bool { return s.Name == plain }); row >= 0 {
		return row, nil
	}
	var names []string
	for _, s := range Table {
		names = append(names, s.Name)
	}
	nearest, _ := human.Nearest(plain, names)
	return 0, fmt.Errorf("there is no setting %s; did you mean %s?", quote(name), nearest)
}

// quote shows what a user typed, shortened and with control characters escaped.
func quote(typed string) string { return fmt.Sprintf("%.60q", typed) }

// Get returns the value of a setting in a form that Set accepts.
func (v *Values) Get(s *Setting) string { return s.format(v) }

// Chosen reports whether the operator has set the named setting.
func (v *Values) Chosen(name string) bool {
	row, err := find(name)
	return err == nil && v.chosen>>row&1 != 0
}

// Set gives a setting the operator's value. The value "default" takes that choice back.
func (v *Values) Set(name, value string) error {
	row, err := find(name)
	if err != nil {
		return err
	}
	s, next := &Table[row], *v
	next.chosen |= 1 << row
	if value = strings.TrimSpace(value); value == "default" {
		value, next.chosen = s.Default, next.chosen&^(1<<row)
	}
	if !s.parse(&next, value) {
		takesAddress := slices.Contains([]string{"peer", "listen", "metrics", "cache-listen", "cache-neighbours"}, s.Name)
		if bare := BareAddress(value); takesAddress && bare != "" && s.parse(&next, bare) {
			return fmt.Errorf("%s cannot be %s: write only the address, as %s", s.Name, quote(value), quote(bare))
		}
		return fmt.Errorf("%s cannot be %s: it takes %s", s.Name, quote(value), s.Range)
	}
	*v = next
	return nil
}

// Assign applies NAME=VALUE pairs: all of them or, with an error for each bad one, none.
func (v *Values) Assign(pairs ...string) error {
	next := *v
	var faults []error
	for _, pair := range pairs {
		if name, value, ok := strings.Cut(pair, "="); ok {
			faults = append(faults, next.Set(name, value))
		} else {
			faults = append(faults, fmt.Errorf("%s has no value: write NAME=VALUE", quote(pair)))
		}
	}
	if err := errors.Join(faults...); err != nil {
		return err
	}
	*v = next
	return nil
}

// NeedsRestart returns the names of the start-only settings in which next differs from v.
func (v *Values) NeedsRestart(next *Values) (names []string) {
	for _, s := range Table {
		if !s.Live && s.format(v) != s.format(next) {
			names = append(names, s.Name)
		}
	}
	return names
}

// Require names the first of the settings that is empty.
func (v *Values) Require(names ...string) error {
	for _, name := range names {
		if s, err := Find(name); err != nil || v.Get(s) == "" {
			return fmt.Errorf("%s is not set: give --%[1]s, or set it in the file given to --config", name)
		}
	}
	return nil
}

// SuitBridge names each setting that has been chosen and needs a tunnel.
func (v *Values) SuitBridge() error {
	if v.file != nil {
		return fmt.Errorf("%q is a WireGuard file, and a bridge has no peer: use 'refrain run'", v.file.Path)
	}
	var faults []error
	for _, s := range Table {
		needsTunnel := !s.Bridge || s.Name == "key-file" && !v.HasNeighbours()
		if needsTunnel && v.Chosen(s.Name) {
			faults = append(faults, fmt.Errorf("%s needs a tunnel, and a bridge has none: leave it out, or use 'refrain run'", s.Name))
		}
	}
	if v.WANRate == AutoRate && v.Chosen("wan-rate") {
		faults = append(faults, errors.New("wan-rate=auto needs a tunnel's acknowledgements, and a bridge has none: give the link's rate, or use 'refrain run'"))
	}
	return errors.Join(faults...)
}

// HasNeighbours reports whether the cache asks or answers other nodes.
func (v *Values) HasNeighbours() bool { return v.CacheListen != "" || len(v.CacheNeighbours) > 0 }

// CheckDisk names what store-disk needs and lacks.
func (v *Values) CheckDisk() error {
	if v.StoreDisk > 0 && v.StoreDir == "" {
		return errors.New("store-disk needs a folder: set store-dir too")
	}
	return nil
}

// CheckCache names what the cache's neighbours need and lack.
func (v *Values) CheckCache() error {
	switch {
	case v.HasNeighbours() && v.CacheDir == "":
		return errors.New("cache-listen and cache-neighbours need a cache: set cache-dir too")
	case v.HasNeighbours() && v.KeyFile == "":
		return errors.New("cache-listen and cache-neighbours need a key: make one with 'refrain genkey > FILE', copy it to each node, and give it to --key-file")
	}
	return nil
}

// Bypasses reports whether a bypass rule covers the traffic between two ports.
func (v *Values) Bypasses(from, to netip.AddrPort) bool {
	for _, end := range [...]netip.AddrPort{from, to} {
		if slices.ContainsFunc(v.BypassNetworks, func(n netip.Prefix) bool { return n.Contains(end.Addr()) }) || covers(v.BypassPorts, end) {
			return true
		}
	}
	return false
}

// BypassesAcceleration reports whether a rule keeps a connection from being accelerated.
func (v *Values) BypassesAcceleration(from, to netip.AddrPort) bool {
	return v.Bypasses(from, to) || covers(v.AccelerateBypassPorts, from) || covers(v.AccelerateBypassPorts, to)
}

func covers(ports []Range, end netip.AddrPort) bool {
	port := int(end.Port())
	return slices.ContainsFunc(ports, func(r Range) bool { return r.First <= port && port <= r.Last })
}

// KeyIsExposed reports whether every user can read the key file.
func (v *Values) KeyIsExposed() bool {
	info, err := os.Stat(v.KeyFile)
	return err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0
}
