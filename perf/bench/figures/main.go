// Figures draws the manual's pictures from the output of "make bench", and prints its table of links.
//
//	figures FOLDER < OUTPUT
package main

import (
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"refrain/perf/internal/line"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: figures FOLDER < OUTPUT")
	}
	r, err := readResults(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	for name, draw := range map[string]func(*results) string{"time": drawTime, "loss": drawLoss, "savings": drawSavings, "offered": drawOffered} {
		r.missing = nil
		picture := draw(r)
		if len(r.missing) > 0 {
			log.Printf("%s.svg stays as it is, for want of %s", name, r.missing[0])
		} else {
			err = errors.Join(err, os.WriteFile(filepath.Join(os.Args[1], name+".svg"), []byte(picture), 0o644))
		}
	}
	links, missing := line.Links()
	if err := errors.Join(err, missing); err != nil {
		log.Fatal(err)
	}
	fmt.Print(linkTable(r, links))
}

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

func drawLoss(r *results) string {
	var groups []group
	for _, path := range [][2]string{{"1%x1", "1% loss"}, {"5%x1", "5% loss"}, {"2%x8", "2% in bursts of 8"}} {
		groups = append(groups, group{path[1], []float64{r.median("RepairOff/"+path[0], "Mbit/s"), r.median("RepairDownload/49mbit/"+path[0], "Mbit/s")}})
	}
	return drawBars("Mbit/s of one download, over 80 ms and 50 Mbit/s", "%.1f", []string{"not repaired", "repaired"}, groups)
}

func drawSavings(r *results) string {
	var groups []group
	for _, trace := range []string{"web", "backup", "site", "mixed", "opaque"} {
		groups = append(groups, group{trace, []float64{100, 100 - r.median("Savings/"+trace, "defaults-wire")}})
	}
	return drawBars("Bytes on the WAN, in percent", "%.0f", []string{"without Refrain", "with it"}, groups)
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
