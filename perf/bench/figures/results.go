package main

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"text/template"
)

// results are the figures of Go's benchmarks, by name and unit, and the facts about the machine.
type results struct {
	values  map[[2]string][]float64
	facts   map[string]string
	missing []string // that have been asked for
}

// Go ends a name with the number of cores.
var benchmarkLine = regexp.MustCompile(`^Benchmark(\S+?)(?:-\d+)?\s+\d+\s+(.*)`)

func readResults(output string) *results {
	r := &results{values: map[[2]string][]float64{}, facts: map[string]string{}}
	for line := range strings.Lines(output) {
		match := benchmarkLine.FindStringSubmatch(line)
		if match == nil {
			name, fact, _ := strings.Cut(strings.TrimSpace(line), ": ")
			r.facts[name] = fact
			continue
		}
		for pair := range slices.Chunk(strings.Fields(match[2]), 2) {
			if value, err := strconv.ParseFloat(pair[0], 64); err == nil {
				key := [2]string{match[1], pair[len(pair)-1]}
				r.values[key] = append(r.values[key], value)
			}
		}
	}
	return r
}

// runs returns them in order, and at least one.
func (r *results) runs(name, unit string) []float64 {
	values := slices.Sorted(slices.Values(r.values[[2]string{name, unit}]))
	if len(values) == 0 {
		r.missing = append(r.missing, name+" "+unit)
		return []float64{0}
	}
	return values
}

func (r *results) median(name, unit string) float64 {
	values := r.runs(name, unit)
	return values[len(values)/2]
}

// short has three digits, and at most three after the point.
func short(value float64) string {
	digits := int(math.Floor(math.Log10(max(math.Abs(value), 0.1)))) + 1
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'f', max(3-digits, 0), 64), 64)
	return strings.Replace(strconv.FormatFloat(rounded+0, 'f', -1, 64), "-", "−", 1)
}

func whole(value float64) string { return short(math.Round(value)) }

// functions are for the templates. A speed, a cost and a delay are a median, and the worst run in brackets.
func (r *results) functions() template.FuncMap {
	withWorst := func(format func(float64) string, worst func([]float64) float64) func(name, unit string) string {
		return func(name, unit string) string {
			return fmt.Sprintf("%s (%s)", format(r.median(name, unit)), format(worst(r.runs(name, unit))))
		}
	}
	return template.FuncMap{
		"median": func(name, unit string) string { return short(r.median(name, unit)) },
		"whole":  func(name, unit string) string { return whole(r.median(name, unit)) },
		"speed":  withWorst(short, slices.Min),
		"cost":   withWorst(short, slices.Max),
		"delay":  withWorst(whole, slices.Max),
		"has":    func(name, unit string) bool { return len(r.values[[2]string{name, unit}]) > 0 },
		"list":   func(items ...string) []string { return items },
		"fact": func(name string) string {
			if r.facts[name] == "" {
				r.missing = append(r.missing, name)
			}
			return r.facts[name]
		},
	}
}
