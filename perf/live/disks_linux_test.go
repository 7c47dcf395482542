package live

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"refrain/perf/internal/testbed"
)

// These tests give the cache disks that are full, read-only, slow, or lose power.

// newWebOn has a cache in a folder that is mounted with the given arguments.
func newWebOn(t testing.TB, arguments ...string) *web {
	l := newLab(t, testbed.Options{Bridges: true})
	l.must(l.Ends[1].Bridge("lan", "wan"))
	w := serveWeb(l)
	w.mount(w.dir, arguments...)
	return w
}

func (l lab) mount(folder string, arguments ...string) {
	l.must(os.Mkdir(folder, 0o700))
	if output, err := exec.Command("mount", append(arguments, folder)...).CombinedOutput(); err != nil {
		l.Fatalf("%v: %s", err, output)
	}
	l.Cleanup(func() { _ = syscall.Unmount(folder, syscall.MNT_DETACH) })
}

// newCrampedWeb has a disk of 2 MiB.
func newCrampedWeb(t testing.TB) *web {
	w := newWebOn(t, "-t", "tmpfs", "-o", "size=2m,mode=700", "none")
	w.startBridge()
	return w
}

func TestAFullDiskEvicts(t *testing.T) {
	t.Parallel()
	w := newCrampedWeb(t)
	client := w.client(true)
	for n := range 30 {
		w.hit(client, fmt.Sprint("/200000/", n))
	}
	w.warns(0, "no space left")
	// Another program takes what is left.
	filler, err := os.Create(filepath.Join(w.dir, "filler"))
	w.must(err)
	defer filler.Close()
	_, _ = filler.Write(make([]byte, 2<<20)) // it fails at some point
	for n := range 10 {
		w.hit(client, fmt.Sprint("/200000/more", n))
	}
}

func TestAReadOnlyFolderCostsOnlyTheCache(t *testing.T) {
	t.Parallel()
	w := newWebOn(t, "-t", "tmpfs", "-o", "ro,mode=700", "none")
	w.must(w.Start(0, w.Command(0, cacheAt(w.dir)...)))
	w.awaitTraffic("the start")
	w.get(w.client(true), "/1000/file")
	w.warns(0, "read-only file system")
	w.must(syscall.Mount("", w.dir, "", syscall.MS_REMOUNT, ""))
	w.hit(w.client(true), "/1000/file")
}

// delayOpening has each opening of a file take so long, by a lease on it, until the test ends.
func (w *web) delayOpening(path string, delay time.Duration) {
	file, err := os.Open(path)
	w.must(err)
	lease := func(command, kind int) (int, error) { return unix.FcntlInt(file.Fd(), command, kind) }
	w.await("the file is closed", func() bool {
		_, err := lease(unix.F_SETLEASE, unix.F_WRLCK)
		return err == nil
	})
	var holding sync.WaitGroup
	w.Cleanup(holding.Wait)
	holding.Go(func() {
		defer file.Close()
		for ; w.Context().Err() == nil; time.Sleep(time.Millisecond) {
			if kind, _ := lease(unix.F_GETLEASE, 0); kind == unix.F_RDLCK { // a reader waits
				time.Sleep(delay)
				_, _ = lease(unix.F_SETLEASE, unix.F_UNLCK)
				time.Sleep(5 * time.Millisecond)
			}
			_, _ = lease(unix.F_SETLEASE, unix.F_WRLCK) // which fails while a reader has it open or waits
		}
	})
}

func TestASlowDiskIsToldOfAndUsedOnlyWhereItHelps(t *testing.T) {
	t.Parallel()
	for _, delay := range []time.Duration{0, 300 * time.Millisecond} {
		w := newFarWeb(t, testbed.Line{Delay: delay, Rate: 100e6})
		client := w.client(true)
		w.hit(client, "/1000/file")
		w.delayOpening(w.files()[0], 100*time.Millisecond)
		if delay > 0 {
			for range 10 {
				w.get(client, "/1000/file")
			}
			if c := w.cache(); c.Hits < 9 {
				t.Errorf("with a far origin: %+v", c)
			}
			continue
		}
		w.eventually("status tells of it", func() bool {
			w.get(client, "/1000/file")
			return strings.Contains(fmt.Sprint(w.status(0).Warnings), "too slow")
		})
	}
}

// The request must reach the origin while the disk is still busy with it.
func TestAStalledDiskHoldsARequestOnlyBriefly(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	client := w.client(true)
	w.hit(client, "/1000/file")
	w.delayOpening(w.files()[0], 400*time.Millisecond)
	if w.get(client, "/1000/file") {
		t.Error("the request has waited for the disk")
	}
}

func TestAPurgeTakesAsLongAsItNeeds(t *testing.T) {
	t.Parallel()
	w := newWeb(t, testbed.Options{})
	client := w.client(false)
	w.hit(client, "/10/gone/slow")
	slow := w.files()[0]
	for n := range 200 {
		w.hit(client, fmt.Sprint("/10/gone/", n))
	}
	w.hit(client, "/10/kept")
	w.delayOpening(slow, 16*time.Second)
	if said, diagnostics, _ := w.cli(0, "cache", "purge", urlOf("/10/gone/")); said != "Objects removed: 201\n" || len(w.files()) != 1 {
		t.Error(said, diagnostics)
	}
}

// A copy of the disk's image has only what a power cut would leave.
func TestWhatIsRemovedStaysSoAfterAPowerCut(t *testing.T) {
	t.Parallel()
	l := lab{TB: t}
	l.need("mkfs.ext4")
	if _, err := os.Stat("/dev/loop-control"); err != nil {
		t.Skip(err)
	}
	image := filepath.Join(t.TempDir(), "image")
	l.must(exec.Command("mkfs.ext4", "-q", image, "16M").Run())
	w := newWebOn(t, "-o", "loop,commit=600", image)
	w.startBridge()
	cuts := 0
	filesAfterACut := func() int {
		cuts++
		after := &web{lab: w.lab, dir: fmt.Sprint(w.dir, cuts)}
		w.must(exec.Command("cp", image, fmt.Sprint(image, cuts)).Run())
		after.mount(after.dir, "-o", "loop", fmt.Sprint(image, cuts))
		after.dir = filepath.Join(after.dir, "objects")
		return len(after.files())
	}
	for _, target := range []string{"/1000/purged", "/1000/deleted", "/1000/kept"} {
		w.hit(w.client(true), target)
	}
	w.must(exec.Command("sync", "-f", w.dir).Run())
	w.cli(0, "cache", "purge", urlOf("/1000/purged"))
	if n := filesAfterACut(); n != 2 {
		t.Fatalf("after a purge, %d files are left of 3", n)
	}
	w.ask("DELETE", urlOf("/1000/deleted"))
	w.await("a DELETE is as final", func() bool {
		time.Sleep(200 * time.Millisecond)
		return filesAfterACut() == 1
	})
}

// BenchmarkCachePurge removes 100,000 objects by their prefix.
func BenchmarkCachePurge(b *testing.B) {
	const objects, clients = 100_000, 8
	w := newWeb(b, testbed.Options{})
	var fetching sync.WaitGroup
	for i := range clients {
		client := w.client(false)
		fetching.Go(func() {
			for n := i; n < objects; n += clients {
				_, _, _ = w.try(client, urlOf(fmt.Sprint("/10/", n))) // the count is reported
			}
		})
	}
	fetching.Wait()
	b.ReportMetric(float64(w.cache().Objects), "objects")
	start := time.Now()
	w.cli(0, "cache", "purge", urlOf("/10/"))
	b.ReportMetric(time.Since(start).Seconds(), "s")
	b.ReportMetric(float64(len(w.files())), "files-left")
	b.ReportMetric(0, "ns/op")
}
