package page

import (
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"refrain/internal/human"
)

const lineWidth = 80

// WriteText is for a terminal.
func (p *Page) WriteText(w io.Writer) error {
	var out strings.Builder
	out.WriteString(p.Answer + "\n")
	for _, warning := range p.Warnings {
		out.WriteString("Warning: " + warning + "\n")
	}
	p.Lead.write(&out)
	out.WriteString("\n" + strings.Join(p.Notes, "\n") + "\n")
	for _, t := range p.Tables {
		t.write(&out)
	}
	if len(p.Advice) > 0 {
		out.WriteString("\nAdvice\n- " + strings.Join(p.Advice, "\n- ") + "\n")
	}
	_, err := io.WriteString(w, human.Printable(out.String()))
	return err
}

func (t *Table) write(out *strings.Builder) {
	if len(t.Rows) == 0 {
		return
	}
	rows := append([]Row{{Cells: t.Columns}}, t.Rows...)
	widths := []int{20, 9, 9, 6, 6}
	for _, r := range rows {
		for i, cell := range r.Cells {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	if t.Sampled {
		widths[0] = len(t.Columns[0])
	}
	out.WriteString("\n")
	for _, r := range rows {
		line := fmt.Sprintf("%-*s", widths[0], r.Cells[0])
		for i := 1; i < len(r.Cells); i++ {
			if t.Sampled && i == len(r.Cells)-1 {
				line += fmt.Sprintf("  %.*s", lineWidth-len(line)-2, r.Cells[i])
			} else {
				line += fmt.Sprintf("  %*s", widths[i], r.Cells[i])
			}
		}
		out.WriteString(strings.TrimRight(line, " ") + "\n")
	}
}
