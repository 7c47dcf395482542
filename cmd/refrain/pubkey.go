package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"refrain/internal/wgconf"
)

func pubkeyCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "pubkey",
		Short:   "Print the public key of the private key on standard input",
		Example: "  refrain genkey | tee private.key | refrain pubkey",
		RunE: func(c *cobra.Command, arguments []string) error {
			if len(arguments) > 0 {
				return errors.New("pubkey takes no file: write 'refrain pubkey < FILE'")
			}
			text, err := io.ReadAll(io.LimitReader(c.InOrStdin(), 4096))
			if err != nil {
				return fmt.Errorf("cannot read standard input: %w", err)
			}
			private, ok := wgconf.ParseKey(string(text))
			if !ok {
				return errors.New("standard input does not hold a key, which is one line of 44 base64 characters: make one with 'refrain genkey'")
			}
			_, err = fmt.Fprintln(c.OutOrStdout(), wgconf.FormatKey(wgconf.PublicKey(private)))
			return err
		},
	}
}
