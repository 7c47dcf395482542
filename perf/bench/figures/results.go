package main

import (
	"bufio"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// results are the figures of Go's benchmarks, by name and unit.
type results struct {
	values  map[[2]string][]float64
	missing []string // that have been asked for
}

var benchmarkLine = regexp.MustCompile(`^Benchmark(\S+?)(?:-\d+)?\s+\d+\s+(.*)`)

func readResults(in io.Reader) (*results, error) {
	r := &results{values: map[[2]string][]float64{}}
	lines := bufio.NewScanner(in)
	for lines.Scan() {
		match := benchmarkLine.FindStringSubmatch(lines.Text())
		if match == nil {
			continue
		}
		for pair := range slices.Chunk(strings.Fields(match[2]), 2) {
			if value, err := strconv.ParseFloat(pair[0], 64); err == nil {
				key := [2]string{match[1], pair[len(pair)-1]}
				r.values[key] = append(r.values[key], value)
			}
		}
	}
	return r, lines.Err()
}

func (r *results) median(name, unit string) float64 {
	values := slices.Sorted(slices.Values(r.values[[2]string{name, unit}]))
	if len(values) == 0 {
		r.missing = append(r.missing, name)
		return 0
	}
	return values[len(values)/2]
}
