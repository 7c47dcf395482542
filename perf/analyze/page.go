package analyze

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"slices"
	"strings"

	"refrain/internal/human"
)

//go:embed page.html
var pageTemplate string

// A curve is the savings in each stretch of the input, in a box of 100 by 100.
type curve struct {
	Points      string
	Zero        float64
	Bottom, End string
}

func (r *Report) curve() *curve {
	if len(r.history) < 4 {
		return nil
	}
	// The last stretch may be tiny, so it is joined to the one before.
	points := slices.Delete(slices.Clone(r.history), len(r.history)-2, len(r.history)-1)
	saved, least := make([]float64, len(points)), 0.0
	var last point
	for i, p := range points {
		saved[i] = max(human.Saved(p.frameBytes-last.frameBytes, p.wireBytes-last.wireBytes), -100)
		least, last = min(least, saved[i]), p
	}
	y := func(saved float64) float64 { return 100 * (100 - saved) / (100 - least) }
	var line strings.Builder
	left := 0.0
	for i, p := range points {
		right := human.Percent(p.frameBytes, r.FrameBytes)
		fmt.Fprintf(&line, "%.2f,%.2f %.2f,%[2]f ", left, y(saved[i]), right)
		left = right
	}
	return &curve{line.String(), y(0), fmt.Sprintf("%.0f%%", least), human.Bytes(r.FrameBytes)}
}

// WriteHTML writes the report as one page that needs no other file and runs no script.
func (r *Report) WriteHTML(w io.Writer) error {
	page, err := template.New("page").Funcs(template.FuncMap{"printable": human.Printable}).Parse(pageTemplate)
	if err != nil {
		return err
	}
	return page.Execute(w, map[string]any{"Outline": r.outline(), "Inputs": r.Inputs, "Curve": r.curve()})
}
