package wgconf

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// findTable takes a routing table's number, or its name as ip does.
func findTable(typed string) (number uint32, found bool) {
	if n, err := strconv.ParseUint(typed, 10, 32); err == nil {
		return uint32(n), n > 0
	}
	known := "253 default\n254 main\n255 local\n"
	for _, folder := range []string{"/etc/iproute2", "/usr/share/iproute2", "/usr/lib/iproute2"} {
		paths, _ := filepath.Glob(folder + "/rt_tables.d/*.conf")
		for _, path := range append(paths, folder+"/rt_tables") {
			text, _ := os.ReadFile(path) // few of them exist
			known += string(text) + "\n"
		}
	}
	for line := range strings.Lines(known) {
		if words := strings.Fields(line); len(words) > 1 && words[1] == typed {
			if n, err := strconv.ParseUint(words[0], 0, 32); err == nil {
				return uint32(n), n > 0
			}
		}
	}
	return 0, false
}
