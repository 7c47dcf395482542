package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"refrain/internal/human"
	"refrain/perf/analyze"
)

type analyzeFlags struct {
	analyze.Options
	model, loss, page string
	inside            []string
	asJSON            bool
}

func analyzeCommand() *cobra.Command {
	var f analyzeFlags
	c := &cobra.Command{
		Use:   "analyze INPUT...",
		Short: "Say what Refrain would save on a capture, a file or a folder",
		Long: `Play the inputs through two real ends in memory, compare every frame, and report the
savings. An input is a pcap or pcapng capture, plain or compressed, or - for a pipe.
A folder, or a file that is no capture, is sent as TCP transfers. Each direction has its
own store, and the two sides are worked out from who talks to whom.

With --model paper, --set takes these instead of Refrain's settings:

  ` + strings.ReplaceAll(analyze.PaperSettings, "\n", "\n  "),
		Args: needs("a capture, a file or a folder to analyze"),
		RunE: f.run,
	}
	flags := c.Flags()
	flags.DurationVar(&f.RoundTrip, "rtt", 20*time.Millisecond, "round trip of the WAN")
	flags.StringVar(&f.loss, "loss", "0%", "`PERCENT` of the WAN's datagrams that are lost")
	flags.StringSliceVar(&f.inside, "inside", nil, "one site's hosts or networks, as `CIDR`; by default the sides are worked out")
	flags.IntVar(&f.MTU, "mtu", 1500, "the LAN's MTU, to which longer packets are cut")
	flags.StringVar(&f.model, "model", "refrain", "`refrain|paper`: the real ends, or the paper's simulator")
	flags.BoolVar(&f.Compare, "compare", false, "also try other sizes of the store, or of store-disk if that is set; or, with --model paper, each technique")
	return withJSON(withHTML(withSet(c, &f.Settings), &f.page), &f.asJSON)
}

func (f *analyzeFlags) parse() (err error) {
	f.Paper = f.model == "paper"
	if !f.Paper && f.model != "refrain" {
		return fmt.Errorf("--model cannot be %.40q: it takes refrain or paper", f.model)
	}
	if f.Loss, err = parsePercent("--loss", f.loss); err != nil {
		return err
	}
	for _, typed := range f.inside {
		network, err := netip.ParsePrefix(strings.TrimSpace(typed))
		if host, hostErr := netip.ParseAddr(strings.TrimSpace(typed)); hostErr == nil {
			network = netip.PrefixFrom(host, host.BitLen())
		} else if err != nil {
			return fmt.Errorf("--inside cannot be %.60q: it takes networks, such as 10.0.0.0/8", typed)
		}
		f.Inside = append(f.Inside, network)
	}
	if slices.Contains(f.Inputs, "-") && term.IsTerminal(int(os.Stdin.Fd())) {
		return errors.New("- reads a pipe, and there is none: try 'tcpdump -s 0 -w - | refrain analyze -'")
	}
	return checkPage(f.page)
}

func (f *analyzeFlags) run(c *cobra.Command, inputs []string) error {
	f.Inputs, f.Stdin = inputs, c.InOrStdin()
	if err := f.parse(); err != nil {
		return err
	}
	if page, err := os.Stat(f.page); err == nil && slices.ContainsFunc(inputs, func(path string) bool {
		input, err := os.Stat(path)
		return err == nil && os.SameFile(input, page)
	}) {
		return fmt.Errorf("--html would overwrite the input %q: name another file", f.page)
	}
	// A read from a silent pipe cannot be interrupted.
	defer context.AfterFunc(c.Context(), func() { time.AfterFunc(3*time.Second, func() { os.Exit(130) }) })()
	debug.SetGCPercent(10) // there is little garbage, and memory should not grow with the input
	erase := f.showProgress()
	report, err := analyze.Run(c.Context(), f.Options)
	erase()
	if err != nil {
		return err
	}
	if f.asJSON {
		for _, warning := range report.Warnings {
			fmt.Fprintln(c.ErrOrStderr(), "refrain: warning:", human.Printable(warning))
		}
		err = printJSON(c, report)
	} else {
		err = report.WriteText(c.OutOrStdout())
	}
	if report.Mismatches > 0 {
		err = fmt.Errorf("%d frames did not arrive as they were sent: please report this fault, with the input", report.Mismatches)
	}
	return errors.Join(err, writePage(f.page, report.WriteHTML), c.Context().Err())
}

func (f *analyzeFlags) showProgress() (erase func()) {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return func() {}
	}
	shown := time.Now()
	f.Progress = func(pass int, read, size int64) {
		if time.Since(shown) < 100*time.Millisecond {
			return
		}
		line := fmt.Sprintf("Pass %d: %s", pass, human.Bytes(read))
		shown = time.Now()
		if size > 0 {
			line += fmt.Sprintf(" of %s (%d%%)", human.Bytes(size), 100*read/size)
		}
		fmt.Fprintf(os.Stderr, "\r%-50s", line)
	}
	return func() { fmt.Fprintf(os.Stderr, "\r%50s\r", "") }
}
