package main

import (
	"os"
	"strings"
	"testing"
	"text/template"
)

func TestAFigureIsTheMedianAndTheWorst(t *testing.T) {
	r := readResults(`cpu: Some CPU
BenchmarkLinks/loss-1%-2 1 40.04 Mbit/s 1.1 cost
BenchmarkLinks/loss-1%-2 1 12.0 Mbit/s 0.00749 cost
BenchmarkLinks/loss-1% 1 38.55555 Mbit/s 1234.5678 cost 7
`)
	var got strings.Builder
	text := `{{fact "cpu"}}: {{speed "Links/loss-1%" "Mbit/s"}}, {{cost "Links/loss-1%" "cost"}}`
	err := template.Must(template.New("").Funcs(r.functions()).Parse(text)).Execute(&got, nil)
	if err != nil || got.String() != "Some CPU: 38.6 (12), 1.1 (1235)" {
		t.Error(got.String(), err)
	}
}

func TestARunThatLacksAFigureChangesNothing(t *testing.T) {
	output, err := os.ReadFile("results.txt")
	if err != nil {
		t.Fatal(err)
	}
	readme, err := os.ReadFile("../../../README.md")
	if err != nil {
		t.Fatal(err)
	}
	files, err := render(readResults(string(output)), string(readme))
	if err != nil || files["README.md"] != string(readme) {
		t.Errorf("the README's table is not that of the results: %v", err)
	}
	files, err = render(readResults(strings.ReplaceAll(string(output), "Links/policer", "Links/other")), string(readme))
	if len(files) > 0 || err == nil || !strings.Contains(err.Error(), "Links/policer") {
		t.Errorf("%d files: %v", len(files), err)
	}
}
