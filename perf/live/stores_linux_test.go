package live

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"refrain/internal/protocol"
	"refrain/perf/internal/testbed"
)

// edited has a few bytes before it, and then some inserted every 300 kB.
func edited(data []byte) []byte {
	out := []byte("a shift")
	for part := range slices.Chunk(data, 300_000) {
		out = append(append(out, part...), "an edit of no length in particular"...)
	}
	return out
}

func TestWhatCameDownGoesBackCheaply(t *testing.T) {
	t.Parallel()
	l := connected(t, "--workers", "2")
	data := noise(1, 16<<20)
	l.send(0, data)
	cost, _ := l.send(1, edited(data))
	t.Logf("%.3f WAN bytes a byte", cost)
	if s := l.status(1).Stores; cost > 0.15 || s.SentBackBytes < 14<<20 || s.Received.UsedBytes < len(data) {
		t.Errorf("it costs %.3f, with %+v", cost, s)
	}
	l.cli(0, "flush")
	if cost, _ := l.send(1, data); cost < 1 {
		t.Errorf("after a flush it costs %.3f", cost)
	}
}

// A keeping lab has store-dir at both ends.
type keeping struct {
	lab
	arguments []string
}

func newKeeping(t testing.TB, arguments ...string) keeping {
	k := keeping{newLab(t, testbed.Options{}), arguments}
	k.resume(0, 1)
	return k
}

func (l lab) storeDir(end int) string { return filepath.Join(l.Directory, "store"+strconv.Itoa(end)) }

func (k keeping) resume(ends ...int) {
	k.Helper()
	for _, end := range ends {
		k.start(end, append([]string{"--set", "store-dir=" + k.storeDir(end)}, k.arguments...)...)
	}
	k.must(k.WaitUp(k.Context()))
}

// stop first lets the last acknowledgements come, since only confirmed pages are saved.
func (k keeping) stop(end int) {
	k.Helper()
	time.Sleep(2 * protocol.LazyAckDelay)
	k.lab.stop(end)
}

func (k keeping) awaitRestored(bytes int) {
	k.Helper()
	k.await("the stores are restored", func() bool { return k.status(0).Stores.Sent.UsedBytes >= bytes })
}

func (k keeping) costs(data []byte, least, most float64) {
	k.Helper()
	cost, _ := k.send(0, data)
	if cost < least || cost > most {
		k.Fatalf("a transfer costs %.3f; want %v to %v", cost, least, most)
	}
}

// warnsOnce waits for a line in the log.
func (k keeping) warnsOnce(end int, words string) {
	k.Helper()
	k.await("a warning that "+words, func() bool { return strings.Contains(k.Daemons[end].Log(), words) })
	if log := k.Daemons[end].Log(); strings.Count(log, "store-dir") != 1 {
		k.Errorf("want one line about store-dir:\n%s", log)
	}
}

func (k keeping) files(end int) []string {
	paths, _ := filepath.Glob(k.storeDir(end) + "/*")
	return slices.DeleteFunc(paths, func(path string) bool { return strings.HasPrefix(filepath.Base(path), "report") })
}

func TestStoresOutliveRestarts(t *testing.T) {
	t.Parallel()
	k := newKeeping(t)
	data := noise(1, 8<<20)
	k.costs(data, 1, 2)
	k.stop(0)
	k.stop(1)
	for _, path := range append(k.files(0), k.files(1)...) {
		content, err := os.ReadFile(path)
		k.must(err)
		for part := range slices.Chunk(data, 1<<19) {
			if bytes.Contains(content, part[:16]) {
				t.Fatal(path, " shows the traffic")
			}
		}
	}
	k.arguments = []string{"--workers", "2"}
	k.resume(0, 1)
	k.awaitRestored(len(data) * 99 / 100)
	k.costs(data, 0, 0.1)

	more := noise(2, 8<<20)
	k.costs(more, 1, 2)
	k.await("all is on disk", func() bool {
		return min(k.status(0).Stores.Sent.OnDiskBytes, k.status(1).Stores.Received.OnDiskBytes) > (len(data)+len(more))*99/100
	})
	for end := range k.Ends {
		_ = k.Daemons[end].Stop(syscall.SIGKILL)
		k.resume(end)
		k.awaitTraffic("a crash")
		k.awaitRestored((len(data) + len(more)) * 99 / 100)
		k.costs(more, 0, 0.1)
	}
	if cost, _ := k.send(1, edited(data)); cost > 0.15 {
		t.Errorf("restored bytes go back for %.3f", cost)
	}
	if text, _, _ := k.cli(0, "status"); !strings.Contains(text, "safe on disk") {
		t.Errorf("status says:\n%s", text)
	}
	if _, diagnostics, ok := k.cli(1, "flush"); !ok || len(k.files(1)) > 0 {
		t.Errorf("flush has left %v: %s", k.files(1), diagnostics)
	}
	k.await("the peer's files are gone too", func() bool { return len(k.files(0)) == 0 })
	k.stop(0)
	k.resume(0)
	k.costs(data, 1, 2)
}

func TestDamagedFilesCostOnlySavings(t *testing.T) {
	t.Parallel()
	k := newKeeping(t)
	data := noise(1, 8<<20)
	k.costs(data, 1, 2)
	k.stop(0)
	k.stop(1)
	for _, path := range k.files(1) {
		content, err := os.ReadFile(path)
		k.must(err)
		for at := 0; at < len(content); at += 50_000 {
			content[at]++
		}
		k.must(os.WriteFile(path, content, 0o600))
	}
	k.resume(0, 1)
	k.warnsOnce(1, "is damaged")
	k.costs(data, 0.05, 0.25)

	k.stop(1)
	k.arguments = []string{"--set", "store-size=16MiB"}
	k.resume(1)
	k.warnsOnce(1, "are for a store-size of 32.0 MiB")
	k.costs(data, 1, 2)
}

func TestAFullOrReadOnlyDiskCostsOnlySavings(t *testing.T) {
	t.Parallel()
	k := keeping{lab: newLab(t, testbed.Options{})}
	k.must(os.Mkdir(k.storeDir(0), 0o700))
	k.must(unix.Mount("tmpfs", k.storeDir(0), "tmpfs", 0, "size=4m"))
	defer func() { _ = unix.Unmount(k.storeDir(0), unix.MNT_DETACH) }()
	k.resume(0, 1)
	data := noise(1, 8<<20)
	k.costs(data, 1, 2)
	k.warnsOnce(0, "no space left")
	k.costs(data, 0, 0.1)
	k.stop(0)
	k.must(unix.Mount("", k.storeDir(0), "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	k.resume(0)
	k.awaitRestored(3 << 20)
	k.costs(data, 0.5, 0.75)
}

func TestStoreDirIsForOneProcess(t *testing.T) {
	t.Parallel()
	k := newKeeping(t)
	k.stop(1)
	command := k.Command(1, slices.Concat(smallStores, []string{"--set", "store-dir=" + k.storeDir(0)})...)
	var output []byte
	err := k.Ends[1].Do(func() (err error) {
		output, err = command.CombinedOutput()
		return err
	})
	if err == nil || !bytes.Contains(output, []byte("another refrain uses store-dir")) {
		t.Errorf("%v: %s", err, output)
	}
}

// BenchmarkStoresRestart fills both stores, and restarts both ends.
func BenchmarkStoresRestart(b *testing.B) {
	const size = 512 << 20
	k := newKeeping(b, "--set", "store-size=512MiB")
	data := noise(1, 16<<20)
	for i := range uint64(2 * size / len(data)) {
		k.send(int(i%2), noise(2+i, len(data)))
	}
	k.send(0, data)
	back, _ := k.send(1, edited(data))
	b.ReportMetric(back, "sent-back-cost")
	k.stop(0)
	k.stop(1)
	before, start := k.wanBytes(), time.Now()
	k.resume(0, 1)
	k.await("traffic is back", func() bool { return k.echoes(testbed.SiteAddress[1], 100) })
	b.ReportMetric(time.Since(start).Seconds(), "traffic-s")
	k.await("the stores are restored", func() bool {
		return min(k.status(0).Stores.Sent.UsedBytes, k.status(1).Stores.Sent.UsedBytes) > size/100*99
	})
	b.ReportMetric(time.Since(start).Seconds(), "restored-s")
	b.ReportMetric(100*float64(k.wanBytes()-before)/(2*size), "agreeing-%")
	repeat, _ := k.send(0, data)
	b.ReportMetric(repeat, "repeat-cost")
	for end := range k.Ends {
		data = noise(uint64(1000+end), len(data))
		k.send(0, data)
		time.Sleep(30 * time.Second)
		_ = k.Daemons[end].Stop(syscall.SIGKILL)
		start = time.Now()
		k.resume(end)
		k.await("traffic is back", func() bool { return k.echoes(testbed.SiteAddress[1], 100) })
		k.awaitRestored(size / 100 * 99)
		b.ReportMetric(time.Since(start).Seconds(), "kill"+strconv.Itoa(end)+"-restored-s")
		repeat, _ = k.send(0, data)
		b.ReportMetric(repeat, "kill"+strconv.Itoa(end)+"-repeat-cost")
	}
	b.ReportMetric(0, "ns/op")
}
