// Package wgconf reads wg-quick's configuration files. It takes them as people type them,
// and names the line of all that it cannot take. No error of its own shows a key.
package wgconf

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// A File is what one says. It does not change once it has been read.
type File struct {
	Path string
	Text string // without Refrain's settings

	PrivateKey [32]byte
	ListenPort uint16 // zero for any
	FwMark     uint32
	Addresses  []netip.Prefix
	DNS        []netip.Addr
	Search     []string // domains
	MTU        int      // zero if it is not set
	Table      int64    // a number, AutoTable or NoTable

	PreUp, PostUp, PreDown, PostDown []Hook

	Peers    []Peer
	Settings []Setting // outside those

	lines
}

// lines has the first with each key.
type lines map[string]int

// MaxPeers bounds those of a file.
const MaxPeers = 16000

// These stand for Table = auto and Table = off.
const (
	AutoTable = 0
	NoTable   = -1
)

// A Peer is a [Peer] section.
type Peer struct {
	Name         string // from a comment, or else its public key; no other has it
	PublicKey    [32]byte
	PresharedKey [32]byte // all zero if there is none
	AllowedIPs   []netip.Prefix
	Endpoint     string
	Keepalive    time.Duration // zero if it is not set, and negative if it is off
	Settings     []Setting
	TextEnd      int // where its last key ends in the file's Text

	lines
}

// noKeepalive stands for PersistentKeepalive = off.
const noKeepalive time.Duration = -1

// A Hook is a command for the shell.
type Hook struct {
	Line    int
	Command string
}

// A Setting is one of Refrain's own, from a comment such as "# refrain: store-size = 64MiB".
type Setting struct {
	Line        int
	Name, Value string
}

// Name returns that of the interface.
func (f *File) Name() string {
	name := filepath.Base(f.Path)
	if strings.EqualFold(filepath.Ext(name), ".conf") {
		return name[:len(name)-len(".conf")]
	}
	return name
}

// IsExposed reports whether every user can read the file.
func (f *File) IsExposed() bool {
	file, err := os.Stat(f.Path)
	folder, hidden := os.Stat(filepath.Dir(f.Path))
	return err == nil && hidden == nil && file.Mode().IsRegular() && file.Mode()&0o004 != 0 && folder.Mode()&0o001 != 0
}

// Line returns the first line that has a key, or zero.
func (l lines) Line(key string) int { return l[key] }

// AllowedIPs yields those of all peers, each with its line.
func (f *File) AllowedIPs(yield func(_ netip.Prefix, line int) bool) {
	for i := range f.Peers {
		for _, network := range f.Peers[i].AllowedIPs {
			if !yield(network, f.Peers[i].Line("AllowedIPs")) {
				return
			}
		}
	}
}

// Fault returns an error that names a line.
func (f *File) Fault(line int, format string, arguments ...any) error {
	return fmt.Errorf("%q, line %d: %w", f.Path, line, fmt.Errorf(format, arguments...))
}

// RoutedKeys lists those that mean something only for a routed tunnel.
var RoutedKeys = []string{"Address", "DNS", "MTU", "Table", "PreUp", "PostUp", "PreDown", "PostDown", "AllowedIPs"}
