package main

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"refrain/ctrl"
)

func TestTopSortsHidesAndFits(t *testing.T) {
	flows := []ctrl.Flow{
		{Direction: "received", Service: "smb", Source: "10.9.0.1:445", Destination: "10.0.0.5:50000", FrameBytes: 9e6, RecordBytes: 1e6},
		{Direction: "sent", Service: "ssh\x1b[2J", Source: "[2001:db8:1:2:3:4:5:6]:50000", Destination: "[2001:db8::1]:22", FrameBytes: 1e6, RecordBytes: 1e6},
		{Direction: "sent", Service: "rsync", Source: "10.0.0.6:50000", Destination: "10.9.0.1:873", FrameBytes: 8e9, IdleSeconds: 60},
	}
	v := topView{order: 'r'}
	v.update(ctrl.Status{}, flows, 1)
	flows[0].FrameBytes += 1e6
	flows[1].FrameBytes += 2e6
	v.update(ctrl.Status{}, flows, 1)
	for _, c := range []struct {
		key  rune
		want []string
	}{{'r', []string{"↑ ssh", "↓ smb"}}, {'b', []string{"↓ smb", "↑ ssh"}}, {'a', []string{"↑ rsync", "↓ smb", "↑ ssh"}}} {
		v.press(c.key)
		lines := v.render(80, 24)
		rows := lines[1+slices.IndexFunc(lines, func(line string) bool { return strings.Contains(line, "SERVICE") }):]
		for i, want := range c.want {
			if !strings.HasPrefix(rows[i], want) || !strings.HasSuffix(rows[i], "%") || rows[len(c.want)] != "" {
				t.Fatalf("after %q:\n%s", c.key, strings.Join(lines, "\n"))
			}
		}
	}
	for width := 1; width < 200; width += 7 {
		lines := v.render(width, 1+width%30)
		if len(lines) != 1+width%30 || slices.ContainsFunc(lines, func(l string) bool { return utf8.RuneCountInString(l) > width || strings.Contains(l, "\x1b") }) {
			t.Errorf("at a width of %d: %q", width, lines)
		}
	}
}
