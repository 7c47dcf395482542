package main

import (
	"fmt"
	"strings"

	"refrain/perf/internal/line"
)

// linkTable has a row for each link that BenchmarkLinks has loaded, and is empty if there is none.
func linkTable(r *results, links []line.Link) string {
	var rows strings.Builder
	for _, link := range links {
		r.missing = nil
		figure := func(unit string) float64 { return r.median("Links/"+link.Name, unit) }
		row := "| " + link.Name
		for _, plain := range []string{"cubic", "bbr"} {
			row += fmt.Sprintf(" | %.3g; %.0f", figure(plain+"-Mbit/s"), figure(plain+"-ms-rise"))
		}
		for _, tunnel := range []string{"refrain", "accelerated"} {
			speed, rise := tunnel+"-Mbit/s", tunnel+"-ms-rise"
			row += fmt.Sprintf(" | %.3g (%.3g); %.0f (%.0f)", figure(speed), figure(speed+"-worst"), figure(rise), figure(rise+"-worst"))
		}
		if len(r.missing) == 0 {
			rows.WriteString(row + " |\n")
		}
	}
	if rows.Len() == 0 {
		return ""
	}
	return "| Mbit/s; ms added to a call | VXLAN, cubic | VXLAN, BBR | Refrain (worst) | … with `accelerate=on` |\n|---|---|---|---|---|\n" + rows.String()
}
