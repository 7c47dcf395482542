// Package build knows which build this is. It keeps no state.
package build

import "runtime/debug"

// version is set by the Makefile.
var version string

// Version returns the release, or else the commit, that this program was built from.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
