package demo

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"refrain/internal/human"
	"refrain/perf/internal/testbed"
)

// giveUpAfter keeps the demo short on any link.
const giveUpAfter = 10 * time.Second

// showTime runs the same downloads over two such links at once, of which one has a tunnel.
func showTime(ctx context.Context, link Link, out io.Writer, progress *progress) (cutOff bool, err error) {
	progress.show("Laying the link")
	line := testbed.Line{Delay: link.RoundTrip / 2, Rate: link.Rate, Loss: link.Loss}
	var beds [2]*testbed.Bed
	for i := range beds {
		if beds[i], err = testbed.New(testbed.Options{Line: &line, Plain: i == 0}); err != nil {
			return false, fmt.Errorf("cannot emulate the link: %w", err)
		}
		defer beds[i].Close()
	}
	pace := "wan-rate=" + strconv.Itoa(link.Rate*98/100_000) + "kbit"
	if err := beds[1].Connect(ctx, "--set", "store-size=64MiB", "--set", pace, "--set", "accelerate=on"); err != nil {
		return false, cmp.Or(ctx.Err(), err)
	}
	race(ctx, beds, []byte{0}, 3*time.Second, func(*[2]download) func() { return func() {} }) // so that ARP is not timed
	progress.clear()

	fmt.Fprintf(out, "\nDownloads of random bytes with cubic, over %v, %s and %.4g%% loss.\n", link.RoundTrip, human.Rate(float64(link.Rate)), 100*link.Loss)
	fmt.Fprintf(out, "Refrain has %s accelerate=on.\n\n%s\n", pace, raceRow("", "without", "with Refrain"))
	// The large file is a MiB for each 20 Mbit/s, so that it takes a little under half a second at the link's rate.
	large := randomBytes(max(link.Rate<<20/20e6, 64<<10))
	small := randomBytes(min(100<<10, len(large)/4))
	for i, file := range [][]byte{small, large, large} {
		name := human.Bytes(len(file)) + [...]string{", new", ", new", ", again"}[i]
		results := race(ctx, beds, file, giveUpAfter, func(running *[2]download) func() {
			return progress.follow(func() string { return raceRow(name, running[0].String(), running[1].String()) })
		})
		if err := cmp.Or(ctx.Err(), results[0].err, results[1].err); err != nil {
			return false, err
		}
		fmt.Fprintln(out, raceRow(name, results[0].String(), results[1].String()))
		cutOff = cutOff || len(results[0].files)+len(results[1].files) > 0
	}
	return cutOff, nil
}

func raceRow(name, without, with string) string {
	return fmt.Sprintf("%-16s %20s %20s", name, without, with)
}

func randomBytes(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.Read(data) // it cannot fail
	return data
}

// A download is timed from its SYN. Its String may be called while it runs.
type download struct {
	checker
	size  int
	began time.Time
	took  atomic.Int64
	err   error
}

func race(ctx context.Context, beds [2]*testbed.Bed, file []byte, limit time.Duration, watch func(*[2]download) (stop func())) *[2]download {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	downloads := new([2]download)
	var running sync.WaitGroup
	for i, bed := range beds {
		d := &downloads[i]
		d.files, d.hash = [][]byte{file}, sha256.New()
		d.size, d.began = len(file), time.Now()
		running.Go(func() {
			d.err = d.run(ctx, bed, file)
			d.took.Store(int64(min(time.Since(d.began), limit)))
		})
	}
	defer watch(downloads)()
	running.Wait()
	return downloads
}

func (d *download) run(ctx context.Context, bed *testbed.Bed, file []byte) error {
	client, server, err := bed.Dial(0, testbed.SiteAddress[1])
	if err == nil {
		_, err = testbed.Stream(ctx, server, client, &d.checker, file)
	}
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return nil
	}
	if err == nil && len(d.files) > 0 {
		return errors.New("a download was cut short")
	}
	return err
}

func (d *download) String() string {
	took, arrived := time.Duration(d.took.Load()), d.arrived.Load()
	if took > 0 && arrived == int64(d.size) {
		return fmt.Sprintf("%.2f s", took.Seconds())
	}
	return fmt.Sprintf("%d%% after %.1f s", 100*arrived/int64(d.size), cmp.Or(took, time.Since(d.began)).Seconds())
}
