package live

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"refrain/perf/internal/pair"
	"refrain/perf/internal/testbed"
)

// hubJobs are the office's, a download that the cache or the labels may serve, and a backup of which a quarter is new each time.
func hubJobs() []struct{ name, fetch, check string } {
	const backUp = `dd if=/dev/urandom of=backup bs=1M count=6 seek=$((RANDOM % 18)) conv=notrunc status=none
smbclient //$SERVER/share --no-pass --configfile smb.conf -c "put backup $(basename $PWD)"`
	return append(slices.Clone(clients), []struct{ name, fetch, check string }{
		{"cached", `curl -fsS -o got http://$SERVER/3000000/$((RANDOM % 40))`, `cmp got object`},
		{"labelled", `curl -fsS -o got http://$SERVER:8080/3000000/$((RANDOM % 40))`, `cmp got object`},
		{"backup", backUp, `cmp backup share/$(basename $PWD)`},
	}...)
}

// BenchmarkHubEverything has every feature on at a hub and three branches, which stop, crash and are cut off in turn. It takes 20 minutes with -soak.
// A transfer may break off around such a time. One that ends well must be right.
func BenchmarkHubEverything(b *testing.B) {
	const branches, aftermath = 3, 10 * time.Second
	s := newStar(b, &testbed.Line{Delay: 15 * time.Millisecond, Rate: 60e6, Loss: 0.005})
	nodes := []lab{s.lab}
	start := func(site int) {
		l, end := nodes[site], min(site, 1)
		own := [][]string{{"label-ports=8080"}, {"label-cache-size=32MiB", "cache-dir=" + filepath.Join(l.Directory, "cache")}}[end]
		var arguments []string
		for _, setting := range append(own, "accelerate=on", "store-size=32MiB", "store-disk=512MiB", "store-dir="+l.storeDir(end)) {
			arguments = append(arguments, "--set", setting)
		}
		l.start(end, arguments...)
	}
	// The servers' address outlasts the hub's interface.
	s.in(s.host(0), fmt.Sprintf("ip addr add %v/32 dev lo", pair.TunnelAddress(0)))
	s.list(branches)
	start(0)
	for site := 1; site <= branches; site++ {
		nodes = append(nodes, s.addBranch(site, site))
		s.in(s.host(site), fmt.Sprintf("ip addr add %v/32 dev lo", pair.TunnelAddress(site)))
		start(site)
		s.awaitPing(site, 0)
	}
	o := newOfficeAt(s.between(1, 0), pair.TunnelAddress(0).String())
	serveWeb(o.lab).alsoServe(":8080")
	o.must(o.run(1, "curl -sS -o object http://$SERVER/3000000/first"))

	began, length := time.Now(), time.Duration(rounds(90, 1200))*time.Second
	var troubledAt, right, broken atomic.Int64
	var running sync.WaitGroup
	for site := 1; site <= branches; site++ {
		desk := office{s.between(site, 0), filepath.Join(o.folder, fmt.Sprint("b", site)), o.server}
		o.must(o.run(1, fmt.Sprintf("mkdir b%d; cd b%[1]d; ln -s ../{share,key,smb.conf,dump,object} .; head -c 24M /dev/urandom >backup", site)))
		running.Go(func() {
			for n := site; time.Since(began) < length && !b.Failed(); n++ {
				job, from := hubJobs()[n%len(hubJobs())], time.Since(began)
				err := desk.run(0, fmt.Sprintf("rm -rf got; timeout 150 bash -ec '%s'", strings.ReplaceAll(job.fetch, "'", `'\''`)))
				if err != nil && from < time.Duration(troubledAt.Load())+aftermath {
					broken.Add(1)
					time.Sleep(time.Second)
				} else if err = cmp.Or(err, desk.run(0, job.check)); err != nil {
					b.Errorf("branch %d, at %v: %v", site, from, err)
				} else {
					right.Add(1)
				}
			}
		})
	}

	// The hub is restarted only in the first third, so that the rest shows whether its memory grows.
	var resident []float64
	random := rand.New(rand.NewPCG(33, 0))
	for turn := 0; time.Since(began) < length && !b.Failed(); turn++ {
		for range rounds(3, 7) {
			time.Sleep(5 * time.Second)
			if time.Since(began) > length/3 {
				kiB, _, _ := s.usage(0)
				resident = append(resident, float64(kiB>>10))
			}
		}
		site := 1 + random.IntN(branches)
		if time.Since(began) < length/3 && turn%2 == 0 {
			site = 0
		}
		troubledAt.Store(int64(length * 2))
		if site > 0 && turn%3 == 2 {
			s.in(s.internet, fmt.Sprintf("ip rule add iif to%d blackhole", 100+site))
			time.Sleep(8 * time.Second)
			s.in(s.internet, fmt.Sprintf("ip rule del iif to%d blackhole", 100+site))
		} else {
			_ = nodes[site].Daemons[min(site, 1)].Stop([]syscall.Signal{syscall.SIGTERM, syscall.SIGKILL}[random.IntN(2)])
			start(site)
		}
		s.await("all are up again", func() bool { return s.peersUp() == branches })
		troubledAt.Store(int64(time.Since(began)))
	}
	running.Wait()
	status := s.status(0)
	b.Logf("the hub's MiB: %v; %+v", resident, status.Stores.Disk)
	if min(status.Stores.Disk.SavedBytes, status.Acceleration.FedBytes, status.Repair.Repaired, status.Labels.WithheldBytes) == 0 {
		b.Errorf("a feature has had no work: %+v, %+v, %+v", status.Acceleration, status.Repair, status.Labels)
	}
	b.ReportMetric(float64(right.Load()), "right")
	b.ReportMetric(float64(broken.Load()), "broken-off")
	middle, last := median(resident[:len(resident)/2]), median(resident[len(resident)/2:])
	if *soak && last > 1.1*middle {
		b.Errorf("the hub has grown from %.0f to %.0f MiB", middle, last)
	}
	b.ReportMetric(middle, "middle-third-MiB")
	b.ReportMetric(last, "last-third-MiB")
	b.ReportMetric(slices.Max(resident), "peak-MiB")
	b.ReportMetric(0, "ns/op")
}
