package main

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
)

func flowsCommand() *cobra.Command {
	var client ctrl.Client
	var asJSON bool
	return withJSON(withPeer(&cobra.Command{
		Use:   "flows",
		Short: "List the flows of both directions, with what each saves or why it does not",
		Long:  "List the flows of both directions, with what each saves or why it does not. These savings\nare before the tunnel's overhead, which status counts. Only the end that sends a flow\nknows why it saves little.",
		Args:  cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			flows, err := client.AllFlows(c.Context())
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(c, flows)
			}
			table := tabwriter.NewWriter(c.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "PROTO\tSOURCE\tDESTINATION\tFRAMES\tBYTES\tSAVED\tDIRECTION\tSERVICE\tNOTE")
			for _, f := range flows {
				fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%s\t", f.Protocol, f.Source, f.Destination, f.Frames, human.Bytes(f.FrameBytes))
				fmt.Fprintf(table, "%.1f%%\t%s\t%s\t%s\n", f.SavedPercent, cmp.Or(f.Direction, "sent"), f.Service, flowNote(f))
			}
			return table.Flush()
		},
	}, &client), &asJSON)
}

func isReceived(f ctrl.Flow) bool { return f.Direction == "received" }

func flowNote(f ctrl.Flow) string {
	notes := []string{savingsNote(f)}
	if f.Accelerated {
		notes = append(notes, "accelerated")
	} else if f.NotAccelerated != "" {
		notes = append(notes, "not accelerated: "+f.NotAccelerated)
	}
	if f.IdleSeconds >= finishedAfter {
		notes = append(notes, "silent for "+human.Seconds(f.IdleSeconds))
	}
	return strings.TrimPrefix(strings.Join(notes, "; "), "; ")
}

// savingsNote says what became of a flow's pictures, or why it saves little.
func savingsNote(f ctrl.Flow) string {
	switch {
	case f.Video != "":
		return f.Video + ": " + picturesWords(f.PicturesSent, f.PicturesDropped)
	case f.LabelledBytes > 0:
		return fmt.Sprintf("labelled: %s of %s did not cross", human.Bytes(f.SparedBytes), human.Bytes(f.LabelledBytes))
	case f.Bypass == "small" && f.SavedPercent > 10: // by its headers, as acknowledgements do
		return ""
	case f.Bypass != "":
		return "bypass: " + f.Bypass
	case f.SavedPercent > 10 || f.RecordBytes == f.FrameBytes || isReceived(f): // the second is a bridge's
		return ""
	case f.Opaque:
		return "new, opaque"
	}
	return "new"
}
