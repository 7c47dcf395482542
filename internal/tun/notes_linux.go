package tun

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// A note is a small file that a device's owner leaves for its next start. None outlasts a reboot, and losing one does no harm.

func (d *Device) notePath(name string) string {
	return strings.TrimSuffix(d.commands.undoPath, "undo") + name
}

// WriteNote replaces one.
func (d *Device) WriteNote(name string, text []byte) {
	path := d.notePath(name)
	if os.MkdirAll(undoFolder, 0o700) == nil && os.WriteFile(path+".new", text, 0o600) == nil {
		_ = os.Rename(path+".new", path)
	}
}

// ReadNote returns nothing if there is none. It removes first those of any device that have lasted for too long.
func (d *Device) ReadNote(name string, lasts time.Duration) string {
	const longest = 4 << 20
	paths, _ := filepath.Glob(filepath.Join(undoFolder, "*."+name))
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && time.Since(info.ModTime()) > lasts {
			_ = os.Remove(path)
		}
	}
	file, err := os.Open(d.notePath(name))
	if err != nil {
		return ""
	}
	defer file.Close()
	text, _ := io.ReadAll(io.LimitReader(file, longest))
	return string(text)
}
