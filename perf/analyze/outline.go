package analyze

import (
	"fmt"
	"io"
	"strings"

	"refrain/internal/human"
	"refrain/internal/page"
	"refrain/internal/settings"
)

func plural[N int | uint64](n N, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return fmt.Sprint(n, " ", thing)
}

// WriteText writes the report for a terminal.
func (r *Report) WriteText(w io.Writer) error { return r.page().WriteText(w) }

// WriteHTML writes the report as one page that needs no other file and runs no script.
func (r *Report) WriteHTML(w io.Writer) error { return r.page().WriteHTML(w) }

func (r *Report) page() *page.Page {
	who := map[string]string{"refrain": "Refrain", "paper": "the paper's method"}[r.Model]
	p := &page.Page{
		Subject: strings.Join(r.Inputs, ", "), Notes: r.notes(), Warnings: r.Warnings, Advice: r.Advice, Lead: r.wireTable(who), Charts: r.charts,
		Footer: "Green is what is saved. The repeats that are folded away are bytes of the input: read them before you share this page.",
	}
	p.Answer = fmt.Sprintf("With %s, %s on the wire would be %s: %s saved.", who, human.Bytes(r.FrameBytes), human.Bytes(r.WireBytes), page.Percent(r.WireSavedPercent))
	if r.WireBytes > r.FrameBytes {
		p.Answer = strings.TrimSuffix(p.Answer, ".") + ", a loss."
	}
	add := func(folded bool, tables ...page.Table) {
		for _, t := range tables {
			t.Folded = folded
			if len(t.Rows) > 0 {
				p.Tables = append(p.Tables, t)
			}
		}
	}
	add(false, r.shareTable("Service", r.ByPort), r.shareTable("Direction", r.ByDirection))
	add(false, trialTable("Store size", r.StoreSizes), trialTable("Disk size", r.DiskSizes), trialTable("Technique", r.Ladder), r.cacheTable())
	add(true, r.shareTable("Frame size", r.BySize), r.shareTable("Textiness", r.ByTextiness), r.kindTable())
	return p
}

// wireTable leads from the bytes without Refrain to those with it, one cause at a time.
func (r *Report) wireTable(who string) page.Table {
	t := page.Table{Title: "Where the savings come from", Columns: []string{"On the wire", "Bytes", "Share"}}
	widest := max(r.FrameBytes, r.WireBytes)
	total := func(name string, bytes uint64) {
		width := human.Percent(bytes, widest)
		t.Rows = append(t.Rows, page.Row{Cells: []string{name, human.Bytes(bytes), page.Percent(human.Percent(bytes, r.FrameBytes))}, Whole: width, Part: 0})
	}
	change := func(name string, before, after uint64) {
		sign, size := "-", before-after
		if after == before {
			return
		}
		if after > before {
			sign, size = "+", after-before
		}
		width := human.Percent(size, widest)
		cells := []string{name, sign + human.Bytes(size), sign + page.Percent(human.Percent(size, r.FrameBytes))}
		t.Rows = append(t.Rows, page.Row{Cells: cells, Whole: width, Part: width})
		if sign == "+" {
			t.Rows[len(t.Rows)-1].Part = 0
		}
	}
	literal := r.FrameBytes - r.MatchedBytes
	total("Without "+who, r.FrameBytes)
	change("  repeats", r.FrameBytes, literal)
	if r.Model == "paper" {
		change("  references", literal, r.RecordBytes)
	} else {
		change("  compression", literal, literal-r.CompressionSavedBytes)
		change("  header deltas, less references", literal-r.CompressionSavedBytes, r.RecordBytes)
		change("  the tunnel's overhead", r.RecordBytes, r.WireBytes)
	}
	total("With "+who, r.WireBytes)
	return t
}

func (r *Report) notes() []string {
	notes := []string{fmt.Sprintf("The input was %s, %s.", plural(r.InputPackets, "packet"), human.Bytes(r.InputBytes))}
	add := func(applies bool, format string, arguments ...any) {
		if applies {
			notes = append(notes, fmt.Sprintf(format, arguments...))
		}
	}
	size := settings.FormatSize(r.StoreSize)
	add(r.Files > 0, "Not a capture: %s went as TCP transfers, at 1 Gbit/s.", plural(r.Files, "file"))
	add(r.JoinedPackets > 0, "Offload had joined %s, now cut to the MTU.", plural(r.JoinedPackets, "packet"))
	notes = append(notes, r.sidesNote())
	add(r.Cache != nil, "The cache's table is for cache-dir alone, and its savings are not part of the others.")
	add(r.Stores == 1, "One store of %s served all traffic.", size)
	add(r.SentBackBytes > r.MatchedBytes/100, "Of the repeats, %s had come the other way.", human.Bytes(r.SentBackBytes))
	add(r.Stores == 2, "Each direction had a store of %s.", size)
	add(r.DiskSize > 0, "Each end had a disk of %s, of which it used %s. Of the repeats, %s came from there.",
		settings.FormatSize(r.DiskSize), human.Bytes(r.DiskUsed), human.Bytes(r.DiskSavedBytes))
	add(len(r.Markers) > 0, "SAMPLEBYTE learned the markers %v.", r.Markers)
	if r.Model == "paper" {
		return append(notes, fmt.Sprintf("Detected redundancy is %s of the payload. The model has no tunnel, and decodes nothing.", page.Percent(human.Percent(r.MatchedBytes, r.PayloadBytes))))
	}
	add(true, "The path had a round trip of %s and lost %.4g%% of its datagrams.", human.Seconds(r.RoundTripSeconds), r.LossPercent)
	add(r.Repaired, "Repair took %s of the bytes on the WAN.", page.Percent(human.Percent(r.RepairBytes, r.WireBytes)))
	add(r.LostFrames > 0, "The loss cost %s of the frames.", page.Percent(human.Percent(r.LostFrames, r.Frames)))
	add(r.Mismatches == 0, "Every frame that arrived was compared with the original, and none differed.")
	add(r.Mismatches > 0, "MISMATCH in %s: this is a fault in Refrain.", plural(r.Mismatches, "frame"))
	add(true, "The other tables show savings before the tunnel's overhead.")
	add(len(r.StoreSizes)+len(r.DiskSizes) > 0, "\"Net saved\" is after it, and \"Matched\" is the share of the payload that repeats.")
	return notes
}

func (r *Report) shareTable(name string, shares []Share) page.Table {
	t := page.Table{Title: "By " + strings.ToLower(name) + ", before the tunnel's overhead", Columns: []string{name, "Frames", "Bytes", "Share", "Saved"}}
	for _, s := range shares {
		share, saved := human.Percent(s.FrameBytes, r.FrameBytes), human.Saved(s.FrameBytes, s.RecordBytes)
		name := s.Name
		if s.Service != "" {
			name = fmt.Sprintf("%s (%s)", s.Service, s.Name)
		}
		t.Rows = append(t.Rows, page.Row{Cells: []string{name, fmt.Sprint(s.Frames), human.Bytes(s.FrameBytes), page.Percent(share), page.Percent(saved)}, Whole: share, Part: share * max(saved, 0) / 100})
	}
	return t
}

func trialTable(name string, trials []Trial) page.Table {
	t := page.Table{Title: "By " + strings.ToLower(name), Columns: []string{name, "Matched", "Saved", "Net saved", "Time"}}
	for _, trial := range trials {
		cells := []string{trial.Name, page.Percent(trial.MatchedPercent), page.Percent(trial.SavedPercent), page.Percent(trial.WireSavedPercent), human.Seconds(trial.Seconds)}
		t.Rows = append(t.Rows, page.Row{Cells: cells, Whole: 100, Part: max(trial.WireSavedPercent, 0)})
	}
	return t
}

func (r *Report) kindTable() page.Table {
	t := page.Table{Title: "The most valuable repeats", Columns: []string{"Repeats", "Bytes", "Share", "Most valuable, by their start"}, Sampled: true}
	for _, k := range r.ByKind {
		if share := human.Percent(k.MatchedBytes, r.MatchedBytes); share > 0 {
			t.Rows = append(t.Rows, page.Row{Cells: []string{k.Name, human.Bytes(k.MatchedBytes), page.Percent(share), ""}, Whole: share, Part: share})
		}
		for _, chunk := range k.Chunks {
			t.Rows = append(t.Rows, page.Row{Cells: []string{"", human.Bytes(chunk.MatchedBytes), "", chunk.Start}})
		}
	}
	return t
}
