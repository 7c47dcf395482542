package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"refrain/ctrl"
)

func genkeyCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "genkey",
		Short:   "Print a new key, for both ends to share",
		Example: "  (umask 077; refrain genkey > refrain.key)",
		Args:    cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(c.OutOrStdout(), ctrl.NewKey())
			return err
		},
	}
}
