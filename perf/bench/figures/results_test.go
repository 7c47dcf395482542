package main

import (
	"strings"
	"testing"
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
