package live

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

const (
	// renew changes a quarter of the file, so that the stores keep turning over.
	renew = `dd if=/dev/urandom of=share/file bs=1M count=4 seek=$((RANDOM % 12)) conv=notrunc status=none`
	// fetchWeb asks the cache's port and the labels' port for one of a few objects.
	fetchWeb = `for port in 80 8080; do curl -sS --max-time 120 http://$SERVER:$port/3000000/$((RANDOM % 40)) | cmp - object; done; sleep 1`
)

// BenchmarkEverything has every feature on, and real clients that check what they get. It takes ten minutes with -soak.
func BenchmarkEverything(b *testing.B) {
	line := testbed.Line{Delay: 20 * time.Millisecond, Rate: 50e6, Loss: 0.01}
	l := newLab(b, testbed.Options{Line: &line})
	for end, own := range [][]string{
		{"--set", "cache-dir=" + b.TempDir(), "--set", "label-cache-size=64MiB"},
		{"--set", "label-ports=8080"},
	} {
		l.start(end, slices.Concat(accelerating(line, "on"), own, []string{"--workers", "2", "--set", "store-dir=" + l.storeDir(end)})...)
	}
	l.must(l.WaitUp(b.Context()))
	o, film := newOffice(l), makeClip(b, encoders["h264"])
	serveWeb(l).alsoServe(":8080")
	o.must(o.run(1, "curl -sS -o object http://$SERVER/3000000/first"))

	began, length := time.Now(), time.Duration(rounds(30, 600))*time.Second
	var running sync.WaitGroup
	var done [2]int
	for i, scripts := range [][]string{officeScripts(), {fetchWeb}} {
		running.Go(func() {
			for ; time.Since(began) < length && !b.Failed(); done[i]++ {
				if err := o.run(0, scripts[done[i]%len(scripts)]); err != nil {
					b.Error(err)
				}
			}
		})
	}
	var resident [2][]int
	sent, whole := 0, 0
	for time.Since(began) < length && !b.Failed() {
		got := l.stream(film, "ts")
		sent += len(film.pictures)
		for _, picture := range got.pictures {
			if slices.Contains(film.pictures, picture) {
				whole++
			}
		}
		for end := range resident {
			kiB, _, _ := l.usage(end)
			resident[end] = append(resident[end], kiB>>10)
		}
	}
	running.Wait()

	for end, samples := range resident {
		b.Logf("end %d, MiB: %v", end, samples)
		b.ReportMetric(float64(samples[len(samples)-1]-samples[len(samples)/2]), fmt.Sprintf("end%d-second-half-MiB", end))
	}
	s := l.status(0)
	if min(s.Cache.Hits, s.Labels.ServedBytes, s.Acceleration.FedBytes, s.Repair.Repaired, s.Stores.WrittenBytes, s.Video.PicturesSent) == 0 {
		b.Error("a feature has had no work")
	}
	b.ReportMetric(float64(done[0]+2*done[1]), "transfers")
	b.ReportMetric(100*float64(whole)/float64(sent), "whole-pictures-%")
	b.ReportMetric(s.Speedup, "speedup")
	b.ReportMetric(0, "ns/op")
}

func officeScripts() []string {
	scripts := []string{renew + "; " + clients[0].fetch + "; " + putBack + "; " + clients[0].check + "; rm got"}
	for _, client := range clients[1:] {
		scripts = append(scripts, client.fetch+"; "+client.check+"; rm -r got")
	}
	return scripts
}
