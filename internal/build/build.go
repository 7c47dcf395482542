// Package build knows which build this is. It keeps no state.
package build

import "runtime/debug"

// The Makefile sets these. Go records no commit under -buildvcs=false, which packagers often set.
var version, release string

// Release returns the start of the commit's name, by which releases go, or nothing if the build does not know it.
func Release() (name string) {
	if release != "" {
		return release
	}
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}
	for _, s := range info.Settings {
		switch {
		case s.Key == "vcs.revision":
			name = s.Value[:min(len(s.Value), 7)] + name
		case s.Key == "vcs.modified" && s.Value == "true":
			name += " with changes"
		}
	}
	return name
}

// Version returns the number that packages go by, or else what Go knows of the build.
func Version() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
