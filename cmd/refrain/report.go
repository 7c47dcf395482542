package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"refrain/ctrl"
	"refrain/internal/human"
	"refrain/internal/page"
)

func reportCommand() *cobra.Command {
	var client ctrl.Client
	var asJSON bool
	var path string
	return withJSON(withHTML(withPeer(&cobra.Command{
		Use:   "report",
		Short: "Show the savings by hour and day, by service and by host",
		Long: `Show the savings of both directions by hour and day, by service and by host. An end
remembers 48 hours and 31 days, in memory, so a restart begins a new report.`,
		Args: cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			if err := checkPage(path); err != nil {
				return err
			}
			report, err := client.Report(c.Context())
			if err != nil {
				return err
			}
			p := reportPage(&report)
			if asJSON {
				err = printJSON(c, report)
			} else {
				err = p.WriteText(c.OutOrStdout())
			}
			return errors.Join(err, writePage(path, p.WriteHTML))
		},
	}, &client), &path), &asJSON)
}

func reportPage(r *ctrl.Report) *page.Page {
	const hourLayout, dayLayout = "Mon 15:04", "Mon 2\u00a0Jan"
	since := r.Since.Format("2 Jan 2006, 15:04 -07:00")
	p := &page.Page{
		Subject: "Savings since " + since,
		Answer:  "Saved " + gainWords(int64(r.FrameBytes-r.WireBytes), r.Speedup, r.FrameBytes) + ".",
		Notes: []string{
			fmt.Sprintf("Since %s, %s on the LAN was %s on the WAN.", since, human.Bytes(r.FrameBytes), human.Bytes(r.WireBytes)),
			"Both directions count. Services and hosts leave out the tunnel's overhead.",
		},
		Charts: []page.Chart{periodChart("By hour", hourLayout, r.ByHour)},
	}
	if r.Peer != "" {
		p.Subject = "Savings with " + r.Peer + " since " + since
	}
	if len(r.ByDay) > 1 {
		p.Charts = append(p.Charts, periodChart("By day", dayLayout, r.ByDay))
	}
	p.Tables = slices.DeleteFunc([]page.Table{
		shareTable("By peer", "Peer", r.ByPeer),
		shareTable("By service", "Service", r.ByService),
		shareTable("By host on this LAN", "Host here", r.ByHost),
		shareTable("By host on the other side", "Host there", r.ByRemoteHost),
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

func shareTable(title, name string, shares []ctrl.Share) page.Table {
	const shown = 10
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
