package live

import (
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"refrain/perf/internal/testbed"
)

var jobs = flag.String("jobs", "", "a folder with pairs of files NAME.1 and NAME.2, as jobs.sh makes them")

func diskSettings(size, disk, rate string) []string {
	return []string{"--set", "store-size=" + size, "--set", "store-disk=" + disk, "--set", "wan-rate=" + rate}
}

// repeatFromDisk sends data, then with insertions, and with others after a restart of both ends.
func (k keeping) repeatFromDisk(b *testing.B, data []byte) {
	report := func(name string, data []byte) {
		cost, took := k.send(0, data)
		b.ReportMetric(cost, name+"-cost")
		b.ReportMetric(float64(len(data))*8/took.Seconds()/1e6, name+"-Mbit/s")
	}
	k.awaitPath()
	report("first", data)
	report("again", withInsertions(data, 1))
	b.ReportMetric(float64(k.disk(0).WrittenBytes)/float64(len(data)), "written")
	peak := max(k.peakResident(0), k.peakResident(1))
	k.restartBoth()
	k.awaitPath()
	report("restarted", withInsertions(data, 2))
	b.ReportMetric(max(peak, k.peakResident(0), k.peakResident(1)), "MiB")
	b.ReportMetric(0, "ns/op")
}

func BenchmarkDiskRepeat(b *testing.B) {
	newKeeping(b, diskSettings("32MiB", "2GiB", "300mbit")...).repeatFromDisk(b, noise(1, 640<<20))
}

func BenchmarkDiskLongLink(b *testing.B) {
	line := testbed.Line{Rate: 20e6, Delay: 40 * time.Millisecond}
	k := keeping{newLab(b, testbed.Options{Line: &line}), diskSettings("32MiB", "2GiB", "19600kbit")}
	k.resume(0, 1)
	k.repeatFromDisk(b, noise(1, 96<<20))
}

// BenchmarkDiskJobs sends each job's second file after its first, with a small store and a disk, and with a store that has it all.
func BenchmarkDiskJobs(b *testing.B) {
	firsts, _ := filepath.Glob(filepath.Join(*jobs, "*.1"))
	if *jobs == "" || len(firsts) == 0 {
		b.Skip("give -jobs")
	}
	for _, first := range firsts {
		job := strings.TrimSuffix(first, ".1")
		b.Run(filepath.Base(job), func(b *testing.B) {
			var nights [2][]byte
			for i := range nights {
				var err error
				if nights[i], err = os.ReadFile(fmt.Sprint(job, ".", i+1)); err != nil {
					b.Fatal(err)
				}
			}
			second := func(name string, arguments []string) float64 {
				k := newKeeping(b, arguments...)
				cost, _ := k.send(0, nights[0])
				b.ReportMetric(cost, name+"-first-cost")
				time.Sleep(2 * time.Second)
				cost, _ = k.send(0, nights[1])
				b.ReportMetric(cost*float64(len(nights[1]))/(1<<20), name+"-MiB")
				k.stop(0)
				k.stop(1)
				return 1 - cost
			}
			disk := second("disk", diskSettings("32MiB", "8GiB", "300mbit"))
			memory := second("memory", append(diskSettings("3GiB", "0", "300mbit"), "--set", "store-dir="))
			b.ReportMetric(disk/memory, "of-memory's-savings")
			b.ReportMetric(float64(len(nights[1]))/(1<<20), "file-MiB")
			b.ReportMetric(rsyncBytes(b, job)/(1<<20), "rsync-MiB")
			b.ReportMetric(rsyncBytes(b, job, "--compress")/(1<<20), "rsync-z-MiB")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// rsyncBytes returns what rsync sends, both ways, to make a job's first file into its second.
func rsyncBytes(b *testing.B, job string, flags ...string) (total float64) {
	target := filepath.Join(b.TempDir(), "copy")
	if err := exec.Command("cp", job+".1", target).Run(); err != nil {
		b.Fatal(err)
	}
	output, err := exec.Command("rsync", append(flags, "--no-whole-file", "--ignore-times", "--stats", "--no-human-readable", job+".2", target)...).Output()
	if err != nil {
		b.Fatal(err)
	}
	for _, match := range regexp.MustCompile(`Total bytes \w+: (\d+)`).FindAllSubmatch(output, -1) {
		bytes, _ := strconv.ParseFloat(string(match[1]), 64)
		total += bytes
	}
	return total
}

// uncache writes files out, and has the kernel forget them.
func (l lab) uncache(paths []string) {
	for _, path := range paths {
		file, err := os.Open(path)
		l.must(err)
		l.must(file.Sync())
		l.must(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
		l.must(file.Close())
	}
}

// BenchmarkDiskGrowth fills the disks, and restarts both ends with nothing cached.
func BenchmarkDiskGrowth(b *testing.B) {
	const part = 512 << 20
	for _, gib := range []int{2, 20} {
		b.Run(fmt.Sprint(gib, "GiB"), func(b *testing.B) {
			k := newKeeping(b, diskSettings("32MiB", fmt.Sprint(gib, "GiB"), "1gbit")...)
			var data []byte
			for seed := uint64(1); k.disk(0).UsedBytes < gib<<30/100*95 && seed < uint64(8*gib); seed++ {
				data = noise(seed, part)
				_, err := k.Transfer(b.Context(), 0, testbed.SiteAddress[1], io.Discard, data)
				k.must(err)
			}
			d := k.disk(0)
			b.ReportMetric(float64(d.UsedBytes)/(1<<30), "used-GiB")
			b.ReportMetric(100*float64(d.SkippedBytes)/float64(d.WrittenBytes), "skipped-%")
			k.stop(0)
			k.stop(1)
			files := func() []string { return append(k.segmentFiles(0, ""), k.segmentFiles(1, "")...) }
			k.uncache(files())
			b.ReportMetric(k.readRate(k.segmentFiles(0, ".data")[:32]), "disk-Mbit/s")
			k.uncache(files())
			k.arguments = diskSettings("32MiB", fmt.Sprint(gib, "GiB"), "300mbit")
			start := time.Now()
			k.resume(0, 1)
			k.await("traffic is back", func() bool { return k.echoes(testbed.SiteAddress[1], 100) })
			b.ReportMetric(time.Since(start).Seconds(), "traffic-s")
			k.await("both indexes are loaded", func() bool { return !k.disk(0).Loading && !k.disk(1).Loading })
			b.ReportMetric(time.Since(start).Seconds(), "loaded-s")
			k.await("the stores are restored", func() bool { return !k.status(0).Stores.Restoring })
			b.ReportMetric(k.peakResident(0), "MiB")
			b.ReportMetric(float64(d.IndexBytes)/(1<<20), "index-MiB")
			cost, took := k.send(0, data)
			b.ReportMetric(cost, "cold-cost")
			b.ReportMetric(part*8/took.Seconds()/1e6, "cold-Mbit/s")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func (l lab) readRate(paths []string) (mbit float64) {
	start, bytes := time.Now(), int64(0)
	for _, path := range paths {
		file, err := os.Open(path)
		l.must(err)
		n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{file}, make([]byte, 512<<10))
		l.must(err)
		l.must(file.Close())
		bytes += n
	}
	return float64(bytes) * 8 / time.Since(start).Seconds() / 1e6
}
