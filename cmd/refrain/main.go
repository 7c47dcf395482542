// Refrain joins two sites over any IP path and does not send the same bytes twice.
//
// This package turns flags into calls and results into text, one file for each command.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/build"
	"refrain/internal/human"
	"refrain/internal/settings"
)

//go:generate go run -pgo=off -tags manual . manual docs ../../docs

// toolCommands are not in the program that users get: see manual.go.
var toolCommands []*cobra.Command

// errReported ends a command that has said all there is to say.
var errReported = errors.New("failed")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	err := rootCommand().ExecuteContext(ctx)
	switch {
	case err == nil:
		return
	case ctx.Err() != nil:
		os.Exit(130)
	case !errors.Is(err, errReported):
		for line := range strings.Lines(human.Printable(strings.ReplaceAll(err.Error(), "\t", " ")) + "\n") {
			if strings.TrimSpace(line) != "" {
				fmt.Fprint(os.Stderr, "refrain: ", line)
			}
		}
	}
	os.Exit(1)
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "refrain",
		Short: "Join two sites over any IP path, without sending the same bytes twice",
		Long: `Refrain joins two sites over any IP path, encrypted, and does not send the same bytes
twice. To see it work, try demo or analyze. To set a tunnel up, give run a WireGuard
file at each end; then use status, top, report and set. With only one box, use bridge.`,
		Version:       build.Version(),
		SilenceErrors: true, SilenceUsage: true, DisableAutoGenTag: true,
	}
	root.SetFlagErrorFunc(explainFlagError)
	root.AddCommand(linuxCommands()...)
	root.AddCommand(statusCommand(), topCommand(), reportCommand(), setCommand(), genkeyCommand(), pubkeyCommand(), demoCommand(), analyzeCommand())
	root.AddCommand(moreLinuxCommands()...)
	root.AddCommand(flowsCommand(), getCommand(), showconfCommand(), flushCommand(), cacheCommand(), benchCommand(), versionCommand())
	root.AddCommand(toolCommands...)
	return root
}

// group returns a command that only holds others.
func group(name, short string) *cobra.Command {
	return &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error { return c.Help() }}
}

// parsePercent returns a percentage as a share of one.
func parsePercent(flag, typed string) (float64, error) {
	percent, err := strconv.ParseFloat(strings.Trim(typed, " %"), 64)
	if err != nil {
		return 0, fmt.Errorf("%s cannot be %.40q: it takes a percentage, such as 2.5%%", flag, typed)
	}
	return percent / 100, nil
}

// needs accepts one or more arguments, and otherwise says what is wanted.
func needs(what string) cobra.PositionalArgs {
	return func(c *cobra.Command, arguments []string) error {
		if len(arguments) == 0 {
			return fmt.Errorf("name %s: see '%s --help'", what, c.CommandPath())
		}
		return nil
	}
}

// withClient gives a command the flag that picks a running end.
func withClient(c *cobra.Command, client *ctrl.Client) *cobra.Command {
	c.Flags().StringVar(&client.Socket, "control", "", "control `SOCKET` of the end; by default the one in /run/refrain")
	return c
}

// withSet gives a command the flag that takes settings.
func withSet(c *cobra.Command, pairs *[]string) *cobra.Command {
	c.Flags().StringArrayVar(pairs, "set", nil, "a setting, as `NAME=VALUE`; may be repeated")
	_ = c.RegisterFlagCompletionFunc("set", completePairs(false)) // the flag exists
	return c
}

// withJSON gives a command the flag that asks for JSON.
func withJSON(c *cobra.Command, wanted *bool) *cobra.Command {
	c.Flags().BoolVar(wanted, "json", false, "print JSON")
	return c
}

func printJSON(c *cobra.Command, value any) error {
	encoder := json.NewEncoder(c.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

func completePairs(liveOnly bool) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) (words []string, _ cobra.ShellCompDirective) {
		name, _, hasValue := strings.Cut(typed, "=")
		for _, s := range settings.Table {
			switch {
			case liveOnly && !s.Live:
			case !hasValue:
				words = append(words, s.Name+"=\t"+s.Help)
			case s.Name == name:
				for _, value := range s.Choices {
					words = append(words, name+"="+value)
				}
				return words, cobra.ShellCompDirectiveNoFileComp
			}
		}
		return words, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
}
