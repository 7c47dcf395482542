package live

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func TestAccelerationWorksBesideTheCacheAndLabels(t *testing.T) {
	t.Parallel()
	line := testbed.Line{Delay: 10 * time.Millisecond, Rate: 200e6, Loss: 0.01}
	arguments := append(accelerating(line, "on"), "--workers", "2")
	w := serveWeb(overLine(t, line, arguments...))
	for _, more := range [][]string{nil, {"--set", "label-cache-size=16MiB"}} {
		w.stop(0)
		w.start(0, slices.Concat(arguments, cacheAt(w.dir), more)...)
		w.must(w.WaitUp(t.Context()))
		w.pingAcross("2")
		client := w.client(false)
		// A hit takes over the connection, and the miss after it dials from the same port.
		for _, name := range []string{"a", "a", "b", "a", "c"} {
			target := "/2000000/" + name + string(rune('0'+len(more)))
			response, err := client.Get(urlOf(target))
			w.must(err)
			got, err := io.ReadAll(response.Body)
			if err != nil || !bytes.Equal(got, w.content(target)) {
				t.Fatalf("%s brought %d bytes: %v", target, len(got), err)
			}
			w.await("the cache has stored it", func() bool {
				stored, _ := w.Daemons[0].Objects(t.Context(), urlOf(target))
				return len(stored) > 0
			})
		}
		if s := w.status(0); s.Cache.Hits == 0 || s.Acceleration.FedBytes < 6_000_000 || s.Acceleration.Reset > 0 {
			t.Errorf("with %v: %+v, %+v", more, s.Cache, s.Acceleration)
		}
	}
}

func TestAccelerationCarriesIPv6AndJumboFrames(t *testing.T) {
	t.Parallel()
	l := newLab(t, testbed.Options{LANMTU: 9000})
	l.connect(accelerating(testbed.Line{Rate: 1e9}, "on")...)
	for _, address := range []string{testbed.SiteAddress[1], testbed.SiteAddress6[1]} {
		l.crossesTo(address)
	}
	l.await("the bytes have been fed", func() bool { return l.accelerated(1).FedBytes == 2<<20 })
}

// TestCommandsRunBesideEveryStage is for the race detector: two workers, the cache and the disk all have work while commands come.
func TestCommandsRunBesideEveryStage(t *testing.T) {
	t.Parallel()
	for _, labels := range [][]string{nil, asRouter} { // which bring all connections to one worker
		l := newLab(t, testbed.Options{Queues: 2})
		w := serveWeb(l)
		both := append(accelerating(testbed.Line{Rate: 100e6}, "on"), "--workers", "2")
		l.start(0, slices.Concat(both, cacheAt(w.dir), labels, []string{"--set", "store-dir=" + t.TempDir()})...)
		l.start(1, slices.Concat(both, asSender)...)
		l.must(l.WaitUp(t.Context()))

		var clients sync.WaitGroup
		var done atomic.Bool
		for i := range 4 {
			client := w.client(i%2 == 0)
			clients.Go(func() {
				for n := 0; !done.Load(); n++ {
					target := fmt.Sprint("/200000/", n%3)
					if body, _, err := w.try(client, urlOf(target)); err != nil || !bytes.Equal(body, w.content(target)) {
						t.Errorf("%s brought %d bytes: %v", target, len(body), err)
						return
					}
				}
			})
		}
		commands := []string{
			"status", "flows", "report", "set period=64 compress=best", "flush", "set wan-rate=auto", "cache purge http://",
			"set period=default compress=default wan-rate=98mbit repair=off", "set repair=auto", "showconf",
		}
		for _, command := range commands {
			for end := range l.Ends {
				if _, diagnostics, ok := l.cli(end, strings.Fields(command)...); !ok && !strings.Contains(diagnostics, "no cache") {
					t.Errorf("%s: %s", command, diagnostics)
				}
			}
		}
		l.await("the cache answers", func() bool { return t.Failed() || w.cache().Hits > 0 })
		done.Store(true)
		clients.Wait()
		l.stop(0)
		l.stop(1)
	}
}
