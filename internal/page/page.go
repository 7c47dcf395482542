// Package page lays a report out in words, tables and charts, for a terminal or a browser. It keeps no state.
package page

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"strings"

	"refrain/internal/human"
)

// A Page is a report. A terminal gets all but its Subject, Charts, Footer and tables' titles.
type Page struct {
	Subject, Answer  string
	Warnings, Advice []string
	Lead             Table // that explains the answer, if it has rows
	Notes            []string
	Charts           []Chart
	Tables           []Table
	Footer           string
}

// A Table has up to five columns. The first is the rows' names, and the rest are figures.
type Table struct {
	Title   string
	Columns []string
	Rows    []Row
	Sampled bool // its last column is bytes from the input
	Folded  bool // in a browser, until it is asked for
}

// A Row has a bar, which shows Part, in colour, at the start of Whole. Both are percentages of the widest bar.
type Row struct {
	Cells       []string
	Whole, Part float64
}

// A Chart is bytes on the LAN and on the WAN, over time.
type Chart struct {
	Title   string
	Columns []Column
}

// A Column is one stretch of time.
type Column struct {
	Label    string
	LAN, WAN uint64
}

// Percent writes one to a tenth.
func Percent(p float64) string { return strings.Replace(fmt.Sprintf("%.1f%%", p), "-0.0%", "0.0%", 1) }

// Top returns the bytes that the chart's height stands for.
func (c Chart) Top() (bytes uint64) {
	for _, column := range c.Columns {
		bytes = max(bytes, column.LAN, column.WAN)
	}
	return bytes
}

// IsLabelled leaves room for the labels that are shown.
func (c Chart) IsLabelled(column int) bool {
	const mostLabels = 6
	return column%((len(c.Columns)+mostLabels-1)/mostLabels) == 0
}

//go:embed page.html
var layout string

// WriteHTML writes one page that needs no other file and runs no script.
func (p *Page) WriteHTML(w io.Writer) error {
	functions := template.FuncMap{
		"printable": human.Printable,
		"bytes":     human.Bytes[uint64],
		"share":     func(part, whole uint64) string { return fmt.Sprintf("%.2f", human.Percent(part, whole)) },
	}
	html, err := template.New("page").Funcs(functions).Parse(layout)
	if err != nil {
		return err
	}
	return html.Execute(w, p)
}
