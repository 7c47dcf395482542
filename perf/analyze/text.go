package analyze

import (
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"refrain/internal/human"
)

const lineWidth = 80

// WriteText writes the report for a terminal.
func (r *Report) WriteText(w io.Writer) error {
	var out strings.Builder
	o := r.outline()
	out.WriteString(o.Answer + "\n")
	for _, warning := range o.Warnings {
		out.WriteString("Warning: " + warning + "\n")
	}
	o.Wire.write(&out)
	out.WriteString("\n" + strings.Join(o.Notes, "\n") + "\n")
	for _, t := range o.Tables {
		t.write(&out)
	}
	if len(o.Advice) > 0 {
		out.WriteString("\nAdvice\n- " + strings.Join(o.Advice, "\n- ") + "\n")
	}
	_, err := io.WriteString(w, human.Printable(out.String()))
	return err
}

func (t *table) write(out *strings.Builder) {
	rows := append([]row{{Cells: t.Columns}}, t.Rows...)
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
