package main

import (
	"github.com/spf13/cobra"

	"refrain/ctrl"
)

func flushCommand() *cobra.Command {
	var client ctrl.Client
	return withClient(&cobra.Command{
		Use:   "flush",
		Short: "Empty the stores at both ends, and remove their files",
		Args:  cobra.NoArgs,
		RunE:  func(c *cobra.Command, _ []string) error { return client.Flush(c.Context()) },
	}, &client)
}
