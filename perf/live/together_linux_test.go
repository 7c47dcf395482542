package live

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

func TestAccelerationWorksBesideTheCacheAndLabels(t *testing.T) {
	line := testbed.Line{Delay: 10 * time.Millisecond, Rate: 200e6, Loss: 0.01}
	arguments := append(accelerating(line, "on"), "--workers", "2")
	w := serveWeb(overLine(t, line, arguments...))
	for _, more := range [][]string{nil, {"--set", "label-cache-size=16MiB"}} {
		w.stop(0)
		w.start(0, slices.Concat(arguments, cacheAt(w.dir), more)...)
		w.must(w.WaitUp(t.Context()))
		w.meanPing("2")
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
			time.Sleep(100 * time.Millisecond) // for the cache to store it
		}
		if s := w.status(0); s.Cache.Hits == 0 || s.Acceleration.FedBytes < 6_000_000 || s.Acceleration.Reset > 0 {
			t.Errorf("with %v: %+v, %+v", more, s.Cache, s.Acceleration)
		}
	}
}

func TestAccelerationCarriesIPv6AndJumboFrames(t *testing.T) {
	l := newLab(t, testbed.Options{LANMTU: 9000})
	l.connect(accelerating(testbed.Line{Rate: 1e9}, "on")...)
	for _, address := range []string{testbed.SiteAddress[1], testbed.SiteAddress6[1]} {
		l.crossesTo(address)
	}
	l.await("the bytes have been fed", func() bool { return l.accelerated(1).FedBytes == 2<<20 })
}
