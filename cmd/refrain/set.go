package main

import (
	"github.com/spf13/cobra"

	"refrain/ctrl"
)

func setCommand() *cobra.Command {
	var client ctrl.Client
	return withPeer(&cobra.Command{
		Use:   "set NAME=VALUE...",
		Short: "Change settings while Refrain runs",
		Long: `Change settings while Refrain runs: all of them or, if one is wrong, none. The value
"default" hands a setting back to the tuner. Changes last until a restart or reload.
With --peer they are for one peer of a hub, and "default" gives it the hub's value again.`,
		Example:           "  refrain set wan-rate=100mbit compress=best",
		ValidArgsFunction: completePairs(true),
		Args:              needs("a setting, as NAME=VALUE"),
		RunE:              func(c *cobra.Command, pairs []string) error { return client.Set(c.Context(), pairs...) },
	}, &client)
}
