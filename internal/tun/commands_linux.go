package tun

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"refrain/internal/wgconf"
)

const (
	// commandTimeout bounds each hook.
	commandTimeout = time.Minute
	// undoFolder is not that of the control sockets, which an Ethernet tunnel's unprivileged user may own.
	undoFolder  = "/run/refrain-undo"
	undoVersion = "1\n" // and then the commands, as a JSON array
)

// commands runs the programs that a file asks for. What they print goes to the log.
type commands struct {
	name     string
	undoPath string
	resolver string // what resolvconf has been given
	downs    []string
}

func newCommands(name string) commands {
	return commands{name: name, undoPath: filepath.Join(undoFolder, fmt.Sprintf("%s.%s.undo", name, namespace()))}
}

// namespace names this process's network, as interfaces of one name may be in several.
func namespace() string {
	if fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err == nil {
		defer unix.Close(fd)
		if cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE); err == nil {
			return fmt.Sprint(cookie)
		}
	}
	inode, _ := os.Readlink("/proc/self/ns/net") // before Linux 5.14; unlike a cookie, it may come again
	return strings.Trim(inode, "net:[]")
}

// shell gives a command what it has under wg-quick: bash's strict options, and $INTERFACE.
func (c *commands) shell(command, input string) error {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	process := exec.CommandContext(ctx, "bash", "-o", "pipefail", "-ec", command)
	if process.Err != nil {
		process = exec.CommandContext(ctx, "sh", "-ec", command)
	}
	process.Stdout, process.Stderr = os.Stderr, os.Stderr
	process.Env = append(os.Environ(), "INTERFACE="+c.name, "NOTIFY_SOCKET=") // a hook does not speak for the service
	if input != "" {
		process.Stdin = strings.NewReader(input)
	}
	err := process.Run()
	return cmp.Or(ctx.Err(), err)
}

func (c *commands) expand(hook wgconf.Hook, mark uint32) string {
	answer := "echo off"
	if mark != 0 {
		answer = fmt.Sprintf("echo %#x", mark)
	}
	return strings.ReplaceAll(wgconf.MarkQuery.ReplaceAllString(hook.Command, answer), "%i", c.name)
}

// run stops at the first hook that fails.
func (c *commands) run(f *wgconf.File, key string, hooks []wgconf.Hook, mark uint32) error {
	for _, hook := range hooks {
		if err := c.shell(c.expand(hook, mark), ""); err != nil {
			return f.Fault(hook.Line, "%s has failed (%w): correct the command, or end it with '|| true'", key, err)
		}
	}
	return nil
}

// runAll goes on, so that as much as can be is undone.
func (c *commands) runAll(hooks []wgconf.Hook, mark uint32) {
	for _, hook := range hooks {
		if err := c.shell(c.expand(hook, mark), ""); err != nil {
			fmt.Fprintf(os.Stderr, "refrain: the command on line %d has failed: %v\n", hook.Line, err)
		}
	}
}

func checkResolver(f *wgconf.File) error {
	if _, err := exec.LookPath("resolvconf"); err != nil && len(f.DNS)+len(f.Search) > 0 {
		return f.Fault(f.Line("DNS"), "DNS needs the program resolvconf: install systemd-resolved or openresolv, or remove the line")
	}
	return nil
}

var orderedPrefix = regexp.MustCompile(`(?m)^([A-Za-z0-9-]+)\*$`)

// resolverName has the prefix by which Debian's own resolvconf puts a record first.
func (c *commands) resolverName() string {
	path, _ := exec.LookPath("resolvconf")
	info, err := os.Lstat(path)
	order, _ := os.ReadFile("/etc/resolvconf/interface-order")
	if first := orderedPrefix.FindSubmatch(order); first != nil && err == nil && info.Mode().IsRegular() {
		return string(first[1]) + "." + c.name
	}
	return c.name
}

func (c *commands) unsetResolver() string { return "resolvconf -d " + c.resolverName() + " -f" }

func (c *commands) setResolver(f *wgconf.File) (err error) {
	var text strings.Builder
	for _, server := range f.DNS {
		fmt.Fprintln(&text, "nameserver", server)
	}
	if len(f.Search) > 0 {
		fmt.Fprintln(&text, "search", strings.Join(f.Search, " "))
	}
	switch text.String() {
	case c.resolver:
		return nil
	case "":
		err = c.shell(c.unsetResolver(), "")
	default:
		err = c.shell("resolvconf -a "+c.resolverName()+" -m 0 -x", text.String())
	}
	if err != nil {
		return f.Fault(f.Line("DNS"), "resolvconf has failed (%w): see what it has printed, or remove the line", err)
	}
	c.resolver = text.String()
	c.writeUndo()
	return nil
}

// leaveUndo notes the hooks that a crash would keep from running.
func (c *commands) leaveUndo(f *wgconf.File, mark uint32) {
	for _, hook := range slices.Concat(f.PreDown, f.PostDown) {
		c.downs = append(c.downs, c.expand(hook, mark))
	}
	c.writeUndo()
}

// writeUndo may fail: the tunnel is worth more than a tidy start after a crash.
func (c *commands) writeUndo() {
	list := slices.Clone(c.downs)
	if c.resolver != "" {
		list = append(list, c.unsetResolver())
	}
	if len(list) == 0 {
		c.forgetUndo()
		return
	}
	text, _ := json.Marshal(list)
	_ = os.MkdirAll(undoFolder, 0o700)
	_ = os.WriteFile(c.undoPath, append([]byte(undoVersion), text...), 0o600)
}

func (c *commands) forgetUndo() { _ = os.Remove(c.undoPath) }

func (c *commands) undoCrash() {
	text, _ := os.ReadFile(c.undoPath) // mostly there is none
	encoded, known := strings.CutPrefix(string(text), undoVersion)
	var list []string
	if known && json.Unmarshal([]byte(encoded), &list) == nil {
		for _, command := range list {
			_ = c.shell(command, "") // much of it has gone with the interface
		}
	}
	c.forgetUndo()
}
