package main

import (
	"fmt"
	"io"
	"path/filepath"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
	"refrain/internal/settings"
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
	var offer string
	var asJSON bool
	c := &cobra.Command{
		Use:   "codec [CAPTURE]",
		Short: "Time the sending and the receiving side on ports in memory",
		Long: `Time the real pipeline on ports in memory, at full effort, beside AES-GCM alone on the
same frames. A capture is played once into empty stores. Without one, the traffic is
new bytes, the same again, IMIX, and minimal frames of 1,000 flows. No time is to spare,
so compress=auto is the same as fast.

With --offer, frames arrive at that rate into a ring of 2048 for each worker, on a clock
that advances by the worker's own measured time, and it sheds work to keep up.`,
		Args: cobra.MaximumNArgs(1),
	}
	c.Flags().StringVar(&offer, "offer", "", "line `RATE` at which frames arrive, counting preamble, check sequence and gap")
	c.RunE = func(c *cobra.Command, arguments []string) error {
		s, err := ctrl.Load("", pairs)
		if err != nil {
			return err
		}
		rate, ok := settings.ParseRate(offer)
		if c.Flags().Changed("offer") && (!ok || rate < 1e6) {
			return fmt.Errorf("--offer cannot be %.40q: it takes a rate of at least 1mbit, such as 10gbit", offer)
		}
		report, err := bench.CodecAt(c.Context(), s, append(arguments, "")[0], c.InOrStdin(), rate)
		switch {
		case err != nil:
			return err
		case asJSON:
			return printJSON(c, report)
		}
		out := c.OutOrStdout()
		for _, warning := range report.Warnings {
			fmt.Fprintln(out, "Warning:", human.Printable(warning))
		}
		fmt.Fprintf(out, "For each of %d workers: %s fingerprints, compress=%s. Sealing 1440 bytes takes %.0f ns.\n\n",
			report.Workers, report.Kernel, s.Compress, 1e9*report.SealSeconds)
		table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
		if rate > 0 {
			printOffered(table, report, rate)
		} else {
			printSpeeds(table, report)
		}
		return table.Flush()
	}
	return withJSON(withSet(c, &pairs), &asJSON)
}

func trafficName(w *bench.Speed) string {
	return fmt.Sprintf("%.14s", human.Printable(filepath.Base(w.Name)))
}

func printSpeeds(table io.Writer, report *bench.CodecReport) {
	fmt.Fprintln(table, "\t\tEncode\t\t\tDecode\t\t\tAES-GCM\t")
	fmt.Fprintln(table, "Traffic\tSaved\tGbit/s\tMpps\tof AES\tGbit/s\tMpps\tof AES\tGbit/s\t")
	for _, w := range report.Workloads {
		fmt.Fprintf(table, "%s\t%.1f%%\t%.1f\t%.2f\t%.2f\t%.1f\t%.2f\t%.2f\t%.1f\t\n", trafficName(&w), human.Saved(w.FrameBytes, w.RecordBytes),
			w.EncodeGbps, w.EncodeMpps, w.EncodeGbps/w.AESGCMGbps, w.DecodeGbps, w.DecodeMpps, w.DecodeGbps/w.AESGCMGbps, w.AESGCMGbps)
	}
}

func printOffered(table io.Writer, report *bench.CodecReport, rate int) {
	fmt.Fprintln(table, "Traffic\tOffered\tSaved\tLess effort\tDropped\tLongest backlog\tAES-GCM Gbit/s\t")
	for _, w := range report.Workloads {
		fmt.Fprintf(table, "%s\t%s\t%.1f%%\t%.1f%%\t%d\t%d\t%.1f\t\n", trafficName(&w), human.Rate(float64(rate)), human.Saved(w.FrameBytes, w.RecordBytes),
			human.Percent(w.ShedBytes, w.FrameBytes), w.DroppedFrames, w.LongestBacklog, w.AESGCMGbps)
	}
}
