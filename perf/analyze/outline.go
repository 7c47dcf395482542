package analyze

import (
	"fmt"
	"strings"

	"refrain/internal/human"
	"refrain/internal/settings"
)

// An outline is a report in words and tables, for the terminal and the page alike.
type outline struct {
	Answer           string
	Wire             table
	Notes            []string
	Warnings, Advice []string
	Tables           []table
}

type table struct {
	Title   string
	Columns []string // the first is the rows' names, and the rest are figures
	Sampled bool     // but for the last, which is bytes from the input
	Rows    []row
}

// A row's bar shows Part, in colour, at the start of Whole. Both are percentages of the widest bar.
type row struct {
	Cells       []string
	Whole, Part float64
}

func percent(p float64) string { return strings.Replace(fmt.Sprintf("%.1f%%", p), "-0.0%", "0.0%", 1) }

func plural[N int | uint64](n N, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return fmt.Sprint(n, " ", thing)
}

func (r *Report) outline() outline {
	who := map[string]string{"refrain": "Refrain", "paper": "the paper's method"}[r.Model]
	o := outline{Notes: r.notes(), Warnings: r.Warnings, Advice: r.Advice}
	o.Answer = fmt.Sprintf("With %s, %s on the wire would be %s: %s saved.", who, human.Bytes(r.FrameBytes), human.Bytes(r.WireBytes), percent(r.WireSavedPercent))
	if r.WireBytes > r.FrameBytes {
		o.Answer = strings.TrimSuffix(o.Answer, ".") + ", a loss."
	}
	o.Wire = r.wireTable(who)
	for _, t := range []table{
		trialTable("Store size", r.StoreSizes), trialTable("Technique", r.Ladder), r.cacheTable(),
		r.shareTable("Direction", r.ByDirection), r.shareTable("Port", r.ByPort),
		r.shareTable("Frame size", r.BySize), r.shareTable("Textiness", r.ByTextiness), r.kindTable(),
	} {
		if len(t.Rows) > 0 {
			o.Tables = append(o.Tables, t)
		}
	}
	return o
}

// wireTable leads from the bytes without Refrain to those with it, one cause at a time.
func (r *Report) wireTable(who string) table {
	t := table{Title: "On the wire", Columns: []string{"On the wire", "Bytes", "Share"}}
	widest := max(r.FrameBytes, r.WireBytes)
	total := func(name string, bytes uint64) {
		width := human.Percent(bytes, widest)
		t.Rows = append(t.Rows, row{[]string{name, human.Bytes(bytes), percent(human.Percent(bytes, r.FrameBytes))}, width, 0})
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
		cells := []string{name, sign + human.Bytes(size), sign + percent(human.Percent(size, r.FrameBytes))}
		t.Rows = append(t.Rows, row{cells, width, width})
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
	add(len(r.Markers) > 0, "SAMPLEBYTE learned the markers %v.", r.Markers)
	if r.Model == "paper" {
		return append(notes, fmt.Sprintf("Detected redundancy is %s of the payload. The model has no tunnel, and decodes nothing.", percent(human.Percent(r.MatchedBytes, r.PayloadBytes))))
	}
	add(true, "The path had a round trip of %s and lost %.4g%% of its datagrams.", human.Seconds(r.RoundTripSeconds), r.LossPercent)
	add(r.Repaired, "Repair, which needs wan-rate, took %s of the bytes on the WAN.", percent(human.Percent(r.RepairBytes, r.WireBytes)))
	add(r.LostFrames > 0, "The loss cost %s of the frames.", percent(human.Percent(r.LostFrames, r.Frames)))
	add(r.Mismatches == 0, "Every frame that arrived was compared with the original, and none differed.")
	add(r.Mismatches > 0, "MISMATCH in %s: this is a fault in Refrain.", plural(r.Mismatches, "frame"))
	add(true, "The tables below show savings before the tunnel's overhead.")
	add(len(r.StoreSizes) > 0, "\"Net saved\" is after it, and \"Matched\" is the share of the payload that repeats.")
	return notes
}

func (r *Report) shareTable(name string, shares []Share) table {
	t := table{Title: "By " + strings.ToLower(name), Columns: []string{name, "Frames", "Bytes", "Share", "Saved"}}
	for _, s := range shares {
		share, saved := human.Percent(s.FrameBytes, r.FrameBytes), human.Saved(s.FrameBytes, s.RecordBytes)
		t.Rows = append(t.Rows, row{[]string{s.Name, fmt.Sprint(s.Frames), human.Bytes(s.FrameBytes), percent(share), percent(saved)}, share, share * max(saved, 0) / 100})
	}
	return t
}

func trialTable(name string, trials []Trial) table {
	t := table{Title: "By " + strings.ToLower(name), Columns: []string{name, "Matched", "Saved", "Net saved", "Time"}}
	for _, trial := range trials {
		cells := []string{trial.Name, percent(trial.MatchedPercent), percent(trial.SavedPercent), percent(trial.WireSavedPercent), human.Seconds(trial.Seconds)}
		t.Rows = append(t.Rows, row{cells, 100, max(trial.WireSavedPercent, 0)})
	}
	return t
}

func (r *Report) kindTable() table {
	t := table{Title: "The most valuable repeats", Columns: []string{"Repeats", "Bytes", "Share", "Most valuable, by their start"}, Sampled: true}
	for _, k := range r.ByKind {
		if share := human.Percent(k.MatchedBytes, r.MatchedBytes); share > 0 {
			t.Rows = append(t.Rows, row{[]string{k.Name, human.Bytes(k.MatchedBytes), percent(share), ""}, share, share})
		}
		for _, chunk := range k.Chunks {
			t.Rows = append(t.Rows, row{Cells: []string{"", human.Bytes(chunk.MatchedBytes), "", chunk.Start}})
		}
	}
	return t
}
