package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
)

func statusCommand() *cobra.Command {
	var client ctrl.Client
	var asJSON bool
	return withJSON(withClient(&cobra.Command{
		Use:   "status",
		Short: "Show whether the tunnel is up, what it saves and what it drops",
		Long:  "Show whether the tunnel is up, what it saves and what it drops. The exit status is 0\nonly while it is up.",
		Args:  cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			status, err := client.Status(c.Context())
			switch {
			case err != nil:
			case asJSON:
				err = printJSON(c, status)
			default:
				printStatus(c.OutOrStdout(), &status)
			}
			if err == nil && !status.Up {
				return errReported
			}
			return err
		},
	}, &client), &asJSON)
}

func peerLine(s *ctrl.Status) string {
	if !s.Up {
		return fmt.Sprintf("%s, down: %s", cmp.Or(s.Peer, "none yet"), strings.ReplaceAll(s.State, "-", " "))
	}
	return fmt.Sprintf("%s, up %s, round trip %s, loss %.1f%%", s.Peer, human.Seconds(s.UpSeconds), human.Seconds(s.RoundTripSeconds), s.LossPercent)
}

func storeLine(s *ctrl.Status) string {
	return fmt.Sprintf("%s of %s", human.Bytes(s.StoreUsedBytes), human.Bytes(s.StoreSizeBytes))
}

func loadLine(s *ctrl.Status) string {
	var loads []string
	for _, load := range s.WorkerLoadPercent {
		loads = append(loads, fmt.Sprintf("%.0f%%", load))
	}
	return strings.Join(loads, " ")
}

// countsLine lists the reasons that have occurred.
func countsLine(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if counts[reason] > 0 {
			parts = append(parts, fmt.Sprint(reason, " ", counts[reason]))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}

// savedWords spares a quiet direction, which carries only acknowledgements, a percentage in the thousands.
func savedWords(percent float64) string {
	if percent < -100 {
		return "mostly overhead"
	}
	return fmt.Sprintf("saved %.1f%%", percent)
}

func printStatus(out io.Writer, s *ctrl.Status) {
	line := func(label, format string, values ...any) {
		fmt.Fprintf(out, "%-9s %s\n", label, human.Printable(fmt.Sprintf(format, values...)))
	}
	side := func(label string, side ctrl.Side, more string) {
		mode := "AF_XDP " + side.Mode
		if side.Mode == "socket" {
			mode = "UDP socket"
		}
		line(label, "%s (%s%s), in %s, out %s", side.Interface, mode, more, human.Rate(side.RxBitsPerSecond), human.Rate(side.TxBitsPerSecond))
	}
	savings := func(label string, v ctrl.Savings) {
		line(label, "%s as %s on the WAN, %s (last 10 s: %s)", human.Bytes(v.FrameBytes), human.Bytes(v.WireBytes), savedWords(v.SavedPercent), savedWords(v.RecentSavedPercent))
	}
	line("peer", "%s", peerLine(s))
	side("lan", s.LAN, "")
	if s.Up {
		side("wan", s.WAN, fmt.Sprint(", path MTU ", s.PathMTU))
	} else {
		side("wan", s.WAN, "")
	}
	savings("sent", s.Sent)
	savings("received", s.Received)
	line("store", "%s", storeLine(s))
	line("workers", "load %s, %s fingerprints", loadLine(s), s.CPUKernel)
	line("dropped", "%s", countsLine(s.Drops))
	line("rejected", "%s", countsLine(s.Rejects))
	line("bypassed", "%s", countsLine(s.Bypasses))
	label := "in force"
	for _, setting := range s.Settings {
		if setting.Reason != "default" || slices.Contains([]string{"period", "period-opaque", "bypass-below", "compress"}, setting.Name) {
			line(label, "%s=%s (%s)", setting.Name, setting.InForce, setting.Reason)
			label = ""
		}
	}
	for _, warning := range s.Warnings {
		line("warning", "%s", warning)
	}
}
