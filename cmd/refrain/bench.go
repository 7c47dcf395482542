package main

import (
	"fmt"
	"path/filepath"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
	"refrain/perf/bench"
)

func benchCommand() *cobra.Command {
	c := group("bench", "Measure speed: in memory, on veth, or between two hosts")
	c.AddCommand(codecCommand())
	c.AddCommand(linuxBenchCommands()...)
	return c
}

func codecCommand() *cobra.Command {
	var pairs []string
	var asJSON bool
	return withJSON(withSet(&cobra.Command{
		Use:   "codec [CAPTURE]",
		Short: "Time the sending and the receiving side on ports in memory",
		Long: `Time the real pipeline on ports in memory, with the tuner off, beside AES-GCM alone on
the same frames. A capture is played once into empty stores. Without one, the traffic
is new bytes, the same again, IMIX, and minimal frames of 1,000 flows.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, arguments []string) error {
			s, err := ctrl.Load("", pairs)
			if err != nil {
				return err
			}
			report, err := bench.Codec(c.Context(), s, append(arguments, "")[0], c.InOrStdin())
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(c, report)
			}
			for _, warning := range report.Warnings {
				fmt.Fprintln(c.OutOrStdout(), "Warning:", human.Printable(warning))
			}
			fmt.Fprintf(c.OutOrStdout(), "For each of %d workers: %s fingerprints, compress=%s. Sealing 1440 bytes takes %.0f ns.\n\n",
				report.Workers, report.Kernel, s.Compress, 1e9*report.SealSeconds)
			table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', tabwriter.AlignRight)
			fmt.Fprintln(table, "\t\tEncode\t\t\tDecode\t\t\tAES-GCM\t")
			fmt.Fprintln(table, "Traffic\tSaved\tGbit/s\tMpps\tof AES\tGbit/s\tMpps\tof AES\tGbit/s\t")
			for _, w := range report.Workloads {
				fmt.Fprintf(table, "%.14s\t%.1f%%\t%.1f\t%.2f\t%.2f\t%.1f\t%.2f\t%.2f\t%.1f\t\n", human.Printable(filepath.Base(w.Name)), human.Saved(w.FrameBytes, w.RecordBytes),
					w.EncodeGbps, w.EncodeMpps, w.EncodeGbps/w.AESGCMGbps, w.DecodeGbps, w.DecodeMpps, w.DecodeGbps/w.AESGCMGbps, w.AESGCMGbps)
			}
			return table.Flush()
		},
	}, &pairs), &asJSON)
}
