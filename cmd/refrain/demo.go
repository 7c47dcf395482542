package main

import (
	"github.com/spf13/cobra"

	"refrain/perf/demo"
)

func demoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "demo [FILE|DIR]",
		Short: "Send real files through a tunnel twice, and show the savings",
		Long: `Make two sites in network namespaces, join them with two real ends on veth, and send
files over TCP: once as they are, then with edits. Without root, the same pipeline
runs on ports in memory. Nothing is left behind.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, arguments []string) error {
			return demo.Run(c.Context(), append(arguments, "")[0], c.OutOrStdout())
		},
	}
}
