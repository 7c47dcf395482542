package main

import "fmt"

func drawTime(r *results) string {
	var groups []group
	for _, link := range [][2]string{{"600ms", "600 ms"}, {"80ms", "80 ms"}} {
		for _, file := range [][2]string{{"small-s", "100 kB"}, {"new-s", "24 MiB"}, {"repeat-s", "24 MiB again"}} {
			seconds := func(on string) float64 { return r.median("AccelerateDownloads/"+link[0]+"/"+on+"/cubic/0%", file[0]) }
			groups = append(groups, group{link[1] + ", " + file[1], []float64{seconds("off"), seconds("on")}})
		}
	}
	return drawBars("Seconds for a download", "%.2f", []string{"accelerate=off", "accelerate=on"}, groups)
}

func drawOffered(r *results) string {
	var panels [2][]curve
	for i := range panels {
		for _, trace := range []string{"web", "backup", "site", "mixed"} {
			name, c := fmt.Sprintf("Offered/%d/%s", i+1, trace), curve{name: trace}
			for gbit := 1; gbit <= mostOffered; gbit++ {
				if unit := fmt.Sprint("at-", gbit); gbit == 1 || len(r.values[[2]string{name, unit}]) > 0 {
					c.points = append(c.points, point{gbit, r.median(name, unit)})
				}
			}
			panels[i] = append(panels[i], c)
		}
	}
	return drawCurves(panels)
}
