package main

import (
	"fmt"
	"slices"
	"strings"
)

const width = 790

type picture struct{ strings.Builder }

func newPicture(title string, height int) *picture {
	p := new(picture)
	p.put(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="12" fill="#444">`, width, height)
	p.put(`<title>%s</title><rect width="100%%" height="100%%" fill="white"/>`, title)
	return p
}

func (p *picture) put(format string, arguments ...any) { fmt.Fprintf(p, format+"\n", arguments...) }

func (p *picture) end() string { return p.String() + "</svg>\n" }

// A group has a bar for each of two series.
type group struct {
	name   string
	values []float64
}

func drawBars(title, format string, series []string, groups []group) string {
	const left, top, bar, pitch, longest = 160, 40, 14, 38, 570
	colours := []string{"#8a8f94", "#14866d"}
	svg := newPicture(title, top+pitch*len(groups))
	svg.put(`<text x="10" y="22" font-size="14" font-weight="bold">%s</text>`, title)
	for i, name := range series {
		svg.put(`<text x="%d" y="22" fill="%s" font-weight="bold">%s</text>`, 520+130*i, colours[i], name)
	}
	var most float64
	for _, g := range groups {
		most = max(most, slices.Max(g.values))
	}
	for row, g := range groups {
		y := top + pitch*row
		svg.put(`<text x="%d" y="%d" text-anchor="end">%s</text>`, left-8, y+bar+4, g.name)
		for i, value := range g.values {
			length := longest * value / most
			svg.put(`<rect x="%d" y="%d" width="%.1f" height="%d" fill="%s"/>`, left, y+i*bar, length, bar-1, colours[i])
			svg.put(`<text x="%.1f" y="%d">`+format+`</text>`, left+length+5, y+i*bar+11, value)
		}
	}
	return svg.end()
}

const (
	mostOffered = 16 // Gbit/s
	panelWidth  = 320
	panelHeight = 220
)

// A curve is a trace's savings, for as long as nothing is dropped.
type curve struct {
	name   string
	points []point
}

type point struct {
	gbit  int
	saved float64
}

func drawCurves(panels [2][]curve) string {
	svg := newPicture("Bytes saved against offered rate", 300)
	put := svg.put
	x := func(gbit int) int { return gbit * panelWidth / mostOffered }
	y := func(percent float64) float64 { return panelHeight * (1 - percent/100) }
	colours := []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7"}

	for i, curves := range panels {
		put(`<g transform="translate(%d 36)">`, 50+i*(panelWidth+70))
		put(`<text y="-16" font-size="14" font-weight="bold">Saved with %s</text>`, []string{"one worker", "two workers"}[i])
		for percent := 0.0; percent <= 100; percent += 25 {
			put(`<path d="M0 %.0fh%d" stroke="#ddd"/>`, y(percent), panelWidth)
			put(`<text x="-6" y="%.0f" text-anchor="end">%.0f%%</text>`, y(percent)+4, percent)
		}
		for gbit := 0; gbit <= mostOffered; gbit += 2 {
			put(`<text x="%d" y="%d" text-anchor="middle">%d</text>`, x(gbit), panelHeight+16, gbit)
		}
		put(`<text x="%d" y="%d" text-anchor="middle">Offered, Gbit/s</text>`, panelWidth/2, panelHeight+34)
		for k, c := range curves {
			var points []string
			for _, p := range c.points {
				points = append(points, fmt.Sprintf("%d,%.1f", x(p.gbit), y(p.saved)))
			}
			put(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`, strings.Join(points, " "), colours[k])
			put(`<text x="%d" y="14" fill="%s" font-weight="bold">%s</text>`, 110+54*k, colours[k], c.name)
		}
		put(`</g>`)
	}
	return svg.end()
}
