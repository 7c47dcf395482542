package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"refrain/internal/settings"
	"refrain/perf/demo"
)

func demoCommand() *cobra.Command {
	link := demo.DefaultLink()
	var rate, loss string
	c := &cobra.Command{
		Use:   "demo [FILE|DIR]",
		Short: "Show the bytes and the time that a tunnel saves",
		Long: `Make two sites in network namespaces, join them with two real ends on veth, and send
files over TCP: once as they are, then with edits. Then time the same downloads over an
emulated link, without and with Refrain; each gets up to 10 s. Without root, only the
first part runs, on ports in memory. Nothing is left behind.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(c *cobra.Command, arguments []string) (err error) {
			var ok bool
			if link.Rate, ok = settings.ParseRate(rate); !ok {
				return fmt.Errorf("--rate cannot be %.40q: it takes bits a second, such as 50mbit", rate)
			}
			if link.Loss, err = parsePercent("--loss", loss); err != nil {
				return err
			}
			return demo.RunOver(c.Context(), link, append(arguments, "")[0], c.OutOrStdout())
		},
	}
	c.Flags().DurationVar(&link.RoundTrip, "rtt", link.RoundTrip, "round trip of the emulated link")
	c.Flags().StringVar(&rate, "rate", fmt.Sprint(link.Rate/1e6, "mbit"), "its `RATE` each way")
	c.Flags().StringVar(&loss, "loss", fmt.Sprint(100*link.Loss, "%"), "`PERCENT` of its frames that are lost")
	return c
}
