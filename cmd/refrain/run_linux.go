package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/dataplane"
	"refrain/internal/settings"
)

func linuxCommands() []*cobra.Command { return []*cobra.Command{runCommand()} }

func moreLinuxCommands() []*cobra.Command { return []*cobra.Command{checkCommand(), bridgeCommand()} }

func runCommand() *cobra.Command {
	return asDaemon(ctrl.Run, &cobra.Command{
		Use:   "run --config FILE | --lan IF --wan IF [--peer HOST[:PORT]] --key-file FILE",
		Short: "Run one end of a tunnel",
		Long: `Run one end of a tunnel until SIGINT or SIGTERM. With a WireGuard file it is routed, and
with --lan it carries Ethernet. Both ends must run Refrain, in either order: the wire is
not WireGuard's. Flags override the configuration file, which SIGHUP reloads.`,
		Example: "  refrain run --config /etc/wireguard/wg0.conf",
	})
}

type runner func(context.Context, func() (dataplane.Settings, error), <-chan os.Signal, *slog.Logger) error

// asDaemon makes a command run a node.
func asDaemon(run runner, c *cobra.Command) *cobra.Command {
	load := withSettings(c)
	c.Args = onlyFlags
	c.RunE = func(c *cobra.Command, _ []string) error {
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		signal.Ignore(syscall.SIGPIPE) // the node outlives whatever reads its log
		if os.Getenv("GOGC") == "" {
			debug.SetGCPercent(10) // the heap is mostly buffers that stay, and by default as much garbage would gather beside them
		}
		return run(c.Context(), load, reload, slog.New(slog.NewTextHandler(c.ErrOrStderr(), nil)))
	}
	return c
}

var placeholders = map[string]string{
	"lan": "IF", "wan": "IF", "peer": "HOST[:PORT]", "listen": "[ADDR]:PORT", "key-file": "FILE", "control": "SOCKET",
	"metrics": "[HOST]:PORT", "workers": "N", "cpus": "LIST", "wan-mode": "auto|xdp|socket",
}

// A settingFlag is a flag that stands for --set with one name.
type settingFlag struct {
	*settings.Setting
	pairs *[]string
}

func (f settingFlag) String() string { return f.Default }
func (f settingFlag) Type() string   { return placeholders[f.Name] }

func (f settingFlag) Set(value string) error {
	*f.pairs = append(*f.pairs, f.Name+"="+value)
	return nil
}

// withSettings gives a command every way to set an end up, and returns what reads them.
func withSettings(c *cobra.Command) func() (dataplane.Settings, error) {
	var pairs, set []string
	c.Flags().SortFlags = false
	path := c.Flags().String("config", "", "configuration `FILE`: wg-quick's, or TOML")
	withSet(c, &set)
	for i := range settings.Table {
		if s := &settings.Table[i]; s.Flag {
			c.Flags().Var(settingFlag{s, &pairs}, s.Name, strings.ToLower(s.Help[:1])+s.Help[1:])
		}
	}
	return func() (dataplane.Settings, error) { return ctrl.Load(*path, slices.Concat(pairs, set)) }
}
