package main

import (
	"cmp"
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"refrain"
	"refrain/internal/build"
	"refrain/internal/protocol"
)

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the release and the protocol version",
		Args:  cobra.NoArgs,
		Run: func(c *cobra.Command, _ []string) {
			fmt.Fprintf(c.OutOrStdout(), "refrain %s, release %s, protocol %d (%s, %s/%s, %s fingerprints)\n",
				build.Version(), cmp.Or(build.Release(), "unknown"), protocol.Version, runtime.Version(), runtime.GOOS, runtime.GOARCH, refrain.Kernels()[0])
		},
	}
}
