package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"refrain/ctrl"
)

func genkeyCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "genkey",
		Short:   "Print a new key: a private one, or one for both ends to share",
		Example: "  (umask 077; refrain genkey > refrain.key)",
		RunE: func(c *cobra.Command, arguments []string) error {
			if len(arguments) > 0 {
				return errors.New("genkey takes no file: write 'refrain genkey > FILE'")
			}
			_, err := fmt.Fprintln(c.OutOrStdout(), ctrl.NewKey())
			return err
		},
	}
}
