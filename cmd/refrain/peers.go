package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
)

// withPeer gives a command the flag that narrows it to one peer.
func withPeer(c *cobra.Command, client *ctrl.Client) *cobra.Command {
	c.Flags().StringVar(&client.Peer, "peer", "", "only for the peer with this `NAME`, public key or tunnel address")
	c.PreRunE = func(c *cobra.Command, _ []string) error {
		if c.Flags().Changed("peer") && strings.TrimSpace(client.Peer) == "" { // or a script's empty variable would mean all of them
			return errors.New("--peer is empty: give a name, or leave it out for the whole node")
		}
		return nil
	}
	_ = c.RegisterFlagCompletionFunc("peer", func(c *cobra.Command, _ []string, _ string) (names []string, _ cobra.ShellCompDirective) {
		status, _ := ctrl.Client{Socket: client.Socket}.Status(c.Context()) // then there are none
		for _, p := range status.Peers {
			names = append(names, p.Name)
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	})
	return withClient(c, client)
}

// shortName cuts a public key that stands for a name. What is left will do for --peer.
func shortName(name, key string) string {
	const shown = 12
	if name == key && len(key) > shown {
		return key[:shown] + "…"
	}
	return name
}

func printPeers(out io.Writer, peers []ctrl.Peer) {
	fmt.Fprintln(out)
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "PEER\tSTATE\tADDRESS\tROUND TRIP\tLOSS\tIN\tOUT\tSENT\tRECEIVED\tSAVED\tLIMIT")
	for _, p := range peers {
		state := strings.ReplaceAll(p.State, "-", " ")
		trip, loss := "-", "-"
		if p.Up {
			state, trip = "up "+human.Seconds(p.UpSeconds), human.Seconds(p.RoundTripSeconds)
			loss = fmt.Sprintf("%.1f%%", p.LossPercent)
		}
		frames, saved := p.Sent.FrameBytes+p.Received.FrameBytes, "-"
		if frames >= enoughToJudge {
			saved = fmt.Sprintf("%.1f%%", human.Saved(frames, p.Sent.WireBytes+p.Received.WireBytes))
		}
		fmt.Fprintln(table, strings.Join([]string{
			human.Printable(shortName(p.Name, p.PublicKey)), state, cmp.Or(p.Endpoint, "-"), trip, loss,
			human.Rate(p.RxBitsPerSecond), human.Rate(p.TxBitsPerSecond), human.Bytes(p.Sent.FrameBytes), human.Bytes(p.Received.FrameBytes), saved, limitCell(p.Limits),
		}, "\t"))
	}
	_ = table.Flush() // as for the lines before it
}
