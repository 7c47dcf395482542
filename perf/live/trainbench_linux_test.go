package live

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"refrain/perf/internal/testbed"
)

var branchLine = testbed.Line{Delay: 20 * time.Millisecond, Rate: 20e6}

// archives returns the first 24 MiB of a tar of Python's HTML manual, from the folder that TRACES names, and of one of this machine's programs.
func archives(b *testing.B) map[string][]byte {
	files := map[string][]byte{}
	for name, folder := range map[string]string{"html": filepath.Join(os.Getenv("TRACES"), "packages", "python3.11-doc"), "programs": "/usr/bin"} {
		const script = `find "$0" -type f \( -name '*.html' -o -perm -100 -size -2000k \) | sort | tar -cf - -T - | head -c 24M`
		if files[name], _ = exec.Command("sh", "-c", script, folder).Output(); len(files[name]) < 24<<20 {
			b.Skip("there are too few files in ", folder)
		}
	}
	return files
}

func (l lab) sizeUnderZstd(data []byte) int {
	l.need("zstd")
	command := exec.Command("zstd", "-3")
	command.Stdin = bytes.NewReader(data)
	packed, err := command.Output()
	l.must(err)
	return len(packed)
}

// lineBytes is what has entered the line, both ways and by the kernel's counters.
func (l lab) lineBytes() uint64 {
	return l.Router.Counters("near").RxBytes + l.Router.Counters("far").RxBytes
}

// BenchmarkFirstDownload reports the WAN bytes of a new file over 20 Mbit/s and 40 ms, against its size under zstd -3.
func BenchmarkFirstDownload(b *testing.B) {
	files := archives(b)
	for _, name := range []string{"html", "programs"} {
		for _, path := range []struct {
			name      string
			loss      float64
			arguments []string
		}{
			{"defaults", 0, nil},
			{"2%", 0.02, nil},
			{"accelerated", 0, []string{"--set", "accelerate=on"}},
			{"unlimited", 0, pacedTo("unlimited")},
		} {
			b.Run(name+"/"+path.name, func(b *testing.B) {
				line := branchLine
				line.Loss = path.loss
				l := overLine(b, line, path.arguments...)
				l.pingAcross("10") // which waits for ARP, and for the path to be measured
				before := l.lineBytes()
				_, took := l.send(0, files[name])
				b.ReportMetric(float64(l.lineBytes()-before)/float64(l.sizeUnderZstd(files[name])), "of-zstd")
				b.ReportMetric(8e-6*float64(len(files[name]))/took.Seconds(), "Mbit/s")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

// pings returns the sorted round trips of so many, in milliseconds.
func (l lab) pings(count int) (times []float64) {
	output := l.in(l.Sites[0], "ping -i 0.023 -c "+strconv.Itoa(count)+" "+testbed.SiteAddress[1])
	for _, match := range regexp.MustCompile(`time=([\d.]+)`).FindAllStringSubmatch(output, -1) {
		ms, err := strconv.ParseFloat(match[1], 64)
		l.must(err)
		times = append(times, ms)
	}
	slices.Sort(times)
	return times
}

// BenchmarkPingBesideADownload reports what a download over that line adds to ping, in milliseconds.
func BenchmarkPingBesideADownload(b *testing.B) {
	files := archives(b)
	files["noise"] = noise(1, 16<<20)
	for _, name := range []string{"programs", "noise"} {
		b.Run(name, func(b *testing.B) {
			l := overLine(b, branchLine, pacedTo("19.6mbit")...)
			l.pingAcross("10")
			idle := median(l.pings(50))
			near, far, err := l.Dial(0, testbed.SiteAddress[1])
			l.must(err)
			go func() { _, _ = testbed.Stream(b.Context(), near, far, new(bytes.Buffer), files[name]) }() // it may be cut short
			time.Sleep(time.Second)
			times := l.pings(120)
			b.ReportMetric(median(times)-idle, "median")
			b.ReportMetric(times[len(times)*95/100]-idle, "95%")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// overVXLAN joins the sites of a plain line by the kernel's tunnel, and returns the far one's address in that.
func (l lab) overVXLAN(congestionControl string) string {
	addresses := [2]string{"10.7.0.1", "10.7.0.2"}
	for i, site := range l.Sites {
		l.in(site, "ip link add vx type vxlan id 1 dev eth0 dstport 4789 remote "+testbed.SiteAddress[1-i])
		l.must(site.Configure("vx", addresses[i]+"/24"))
		l.in(site, "ip route replace 10.7.0.0/24 dev vx congctl "+congestionControl)
	}
	return addresses[1]
}

// BenchmarkUnrepairedLoss runs cubic through a tunnel with wan-rate=unlimited and through VXLAN at once, each on such a line with 1% loss.
func BenchmarkUnrepairedLoss(b *testing.B) {
	const seconds, pairs = 60, 4
	line := branchLine
	line.Loss = 0.01
	var arrived [2][]func() int64
	for range pairs {
		tunnel, plain := overLine(b, line, pacedTo("unlimited")...), newLab(b, testbed.Options{Line: &line, Plain: true})
		for i, l := range []lab{tunnel, plain} {
			address := testbed.SiteAddress[1]
			if l == plain {
				address = l.overVXLAN("cubic")
			}
			near, far, err := l.Dial(0, address)
			l.must(err)
			arrived[i] = append(arrived[i], l.load(near, far).Load)
		}
	}
	var speeds [2][pairs]float64
	measure := func(sign float64) {
		for i := range speeds {
			for pair, bytes := range arrived[i] {
				speeds[i][pair] += sign * 8e-6 * float64(bytes()) / seconds
			}
		}
	}
	time.Sleep(3 * time.Second)
	measure(-1)
	time.Sleep(seconds * time.Second)
	measure(1)
	b.ReportMetric(median(speeds[1][:]), "VXLAN-Mbit/s")
	b.ReportMetric(median(speeds[0][:])/median(speeds[1][:]), "of-VXLAN")
	b.ReportMetric(slices.Min(speeds[0][:])/median(speeds[1][:]), "worst")
	b.ReportMetric(0, "ns/op")
}
