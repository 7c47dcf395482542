package ctrl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"refrain/dataplane"
	"refrain/internal/settings"
)

// controlPath names a second routed tunnel's socket after its interface, so that several run with no flags.
func controlPath(s *dataplane.Settings) string {
	if s.Control != "" || !settings.Routed(s) {
		return s.Control
	}
	conn, err := net.Dial("unix", defaultSocket())
	if err != nil {
		return ""
	}
	_ = conn.Close()
	name := settings.FileOf(s).Name() + ".sock"
	if defaultSocket() == hostSocket {
		return filepath.Join(socketDirectory, name)
	}
	return strings.TrimSuffix(defaultSocket(), ".sock") + "-" + name
}

// listenControl makes a socket that only its owner can use, in place of a stale one if need be.
func listenControl(path string) (net.Listener, error) {
	path = cmp.Or(path, defaultSocket())
	fail := func(reason any) (net.Listener, error) {
		return nil, fmt.Errorf("cannot use %q as the control socket (%v): give --control another path", path, reason)
	}
	if len(path) > 107 {
		return fail("it is longer than 107 bytes")
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return fail(cause(err))
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return fail("it exists and is not a socket")
		}
		conn, err := net.Dial("unix", path)
		if err == nil {
			_ = conn.Close()
			return fail("another refrain is running on it")
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			return fail(errors.Unwrap(err))
		}
		_ = os.Remove(path) // or else listening fails
	}
	// The file takes its mode from the socket, so there is no moment when others could connect.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		unusable := raw.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return cmp.Or(unusable, err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return fail(errors.Unwrap(err))
	}
	return listener, nil
}
