package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
	"refrain/internal/page"
)

func reportCommand() *cobra.Command {
	var client ctrl.Client
	var asJSON bool
	var path string
	command := &cobra.Command{
		Use:   "report",
		Short: "Show the savings by hour and day, and by peer, service and host",
		Long: `Show the savings of both directions by hour and day, and by peer, service and host.
An end remembers 48 hours and 31 days. They outlive a restart under systemd, or with store-dir.`,
		Args: cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			if err := checkPage(path); err != nil {
				return err
			}
			since, until, err := reportTimes(c, time.Now())
			if err != nil {
				return err
			}
			report, err := client.ReportBetween(c.Context(), since, until)
			if err != nil {
				return err
			}
			if !until.IsZero() && report.Until.IsZero() {
				return errors.New("the refrain that is running is too old for --until: leave it out, or restart that with this release")
			}
			p := reportPage(&report)
			if asJSON {
				err = printJSON(c, report)
			} else {
				err = p.WriteText(c.OutOrStdout())
			}
			return errors.Join(err, writePage(path, p.WriteHTML))
		},
	}
	command.Flags().String("since", "", "only from this `TIME` on: today, yesterday, a date, or a time ago such as 12h or 7d")
	command.Flags().String("until", "", "only before this `TIME`; --since yesterday --until today is yesterday alone")
	return withJSON(withHTML(withPeer(command, &client), &path), &asJSON)
}

func reportPage(r *ctrl.Report) *page.Page {
	const shownShares = 10
	const hourLayout, dayLayout = "Mon 15:04", "Mon 2\u00a0Jan"
	const timeLayout = "2 Jan 2006, 15:04 -07:00"
	since := r.Since.Format(timeLayout)
	if !r.Until.IsZero() {
		since += " and until " + r.Until.Format(timeLayout)
	}
	p := &page.Page{
		Subject: "Savings since " + since,
		Answer:  "Saved " + gainWords(int64(r.FrameBytes-r.WireBytes), r.Speedup, r.FrameBytes) + ".",
		Notes: []string{
			fmt.Sprintf("Since %s, %s on the LAN was %s on the WAN.", since, human.Bytes(r.FrameBytes), human.Bytes(r.WireBytes)),
			"Both directions count. Services and hosts leave out the tunnel's overhead, and count whole days.",
		},
		Charts: []page.Chart{periodChart("By hour", hourLayout, r.ByHour)},
	}
	if !r.Until.IsZero() && !r.Since.Before(r.Until) {
		p.Subject, p.Answer = "Savings until "+r.Until.Format(timeLayout), "Nothing is known of that time."
		p.Notes = []string{"The history begins on " + r.Since.Format(timeLayout) + ". It outlives a restart only under systemd, or with store-dir."}
		p.Charts = nil
		return p
	}
	if len(r.ByPeer) > 0 {
		p.Notes = append(p.Notes, "Peers leave out what has come from strangers.")
	}
	if r.Peer != "" {
		p.Subject = "Savings with " + r.Peer + " since " + since
	}
	if len(r.ByDay) > 1 {
		p.Charts = append(p.Charts, periodChart("By day", dayLayout, r.ByDay))
	}
	p.Tables = slices.DeleteFunc([]page.Table{
		peerTable(r),
		shareTable("By service", "Service", r.ByService, shownShares),
		shareTable("By host on this LAN", "Host here", r.ByHost, shownShares),
		shareTable("By host on the other side", "Host there", r.ByRemoteHost, shownShares),
		periodTable("Day", dayLayout, r.ByDay),
		periodTable("Hour", hourLayout, r.ByHour),
	}, func(t page.Table) bool { return len(t.Rows) == 0 })
	return p
}

func periodChart(title, layout string, periods []ctrl.Period) page.Chart {
	chart := page.Chart{Title: title}
	for _, p := range periods {
		chart.Columns = append(chart.Columns, page.Column{Label: p.Start.Format(layout), LAN: p.FrameBytes, WAN: p.WireBytes})
	}
	return chart
}

// usageRow has a bar that is as wide as its share of the busiest.
func usageRow(name string, lan, wan, busiest uint64) page.Row {
	saved, width := human.Saved(lan, wan), human.Percent(lan, busiest)
	words := page.Percent(saved)
	if lan < enoughToJudge && saved <= 0 {
		words = "-" // there are only keepalives
	}
	return page.Row{Cells: []string{name, human.Bytes(lan), human.Bytes(wan), words}, Whole: width, Part: width * max(saved, 0) / 100}
}

func periodTable(name, layout string, periods []ctrl.Period) page.Table {
	t := page.Table{Title: name + " by " + strings.ToLower(name), Columns: []string{name, "LAN", "WAN", "Saved"}, Folded: true}
	busiest := periodChart("", layout, periods).Top()
	for _, p := range periods {
		t.Rows = append(t.Rows, usageRow(p.Start.Format(layout), p.FrameBytes, p.WireBytes, busiest))
	}
	return t
}

// peerTable has them all, and their total.
func peerTable(r *ctrl.Report) page.Table {
	t := shareTable("By peer", "Peer", r.ByPeer, len(r.ByPeer))
	var lan, wan uint64
	for _, s := range r.ByPeer {
		lan, wan = lan+s.FrameBytes, wan+s.RecordBytes
	}
	if len(r.ByPeer) > 1 {
		t.Rows = append(t.Rows, page.Row{Cells: usageRow("total", lan, wan, lan).Cells})
	}
	return t
}

func shareTable(title, name string, shares []ctrl.Share, shown int) page.Table {
	if len(shares) > shown+1 {
		rest := ctrl.Share{Name: "others"}
		for _, s := range shares[shown:] {
			rest.FrameBytes += s.FrameBytes
			rest.RecordBytes += s.RecordBytes
		}
		shares = append(shares[:shown:shown], rest)
	}
	var busiest uint64
	for _, s := range shares {
		busiest = max(busiest, s.FrameBytes)
	}
	t := page.Table{Title: title, Columns: []string{name, "LAN", "WAN", "Saved"}}
	for _, s := range shares {
		t.Rows = append(t.Rows, usageRow(s.Name, s.FrameBytes, s.RecordBytes, busiest))
	}
	return t
}
