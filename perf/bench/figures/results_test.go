package main

import (
	"fmt"
	"strings"
	"testing"

	"refrain/perf/internal/line"
)

func TestAPictureHasTheMedianAndNoMadeUpFigure(t *testing.T) {
	r, err := readResults(strings.NewReader(`== Live
BenchmarkRepairDownload/49mbit/1%x1-2 1 40.0 Mbit/s 1.1 cost
BenchmarkRepairDownload/49mbit/1%x1-2 1 12.0 Mbit/s
BenchmarkRepairDownload/49mbit/1%x1 1 38.5 Mbit/s 7
`))
	if picture := drawLoss(r); err != nil || !strings.Contains(picture, ">38.5<") || len(r.missing) != 5 {
		t.Errorf("%v, with %v missing: %s", err, r.missing, picture)
	}
}

func TestTheTableHasOnlyLinksWithAllTheirFigures(t *testing.T) {
	output := "BenchmarkLinks/half-2 1 9 cubic-Mbit/s\nBenchmarkLinks/whole-2 1"
	for i, name := range []string{"cubic", "bbr", "refrain", "accelerated"} {
		output += fmt.Sprintf(" %d.5 %s-Mbit/s 7 %[2]s-ms-rise 1 %[2]s-Mbit/s-worst 9 %[2]s-ms-rise-worst", i, name)
	}
	r, err := readResults(strings.NewReader(output))
	table := linkTable(r, []line.Link{{Name: "half"}, {Name: "whole"}})
	if err != nil || strings.Contains(table, "half") || !strings.HasSuffix(table, "| whole | 0.5; 7 | 1.5; 7 | 2.5 (1); 7 (9) | 3.5 (1); 7 (9) |\n") {
		t.Errorf("%v: %s", err, table)
	}
}
