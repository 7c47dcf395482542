package live

import (
	"flag"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"refrain/perf/internal/testbed"
)

var wireguardGo = flag.String("wireguard", "", "a wireguard-go to compare the routed tunnel with, from 'go install golang.zx2c4.com/wireguard@latest'")

var linkRuns = flag.Int("runs", 5, "how many turns BenchmarkRouted and BenchmarkHubBusy take")

// endToEnd sends data between the ends' own hosts. It returns the Gbit/s, and the WAN bytes for each of its bytes.
func (l lab) endToEnd(data []byte) (speed, cost float64) {
	ends := *l.Bed
	ends.Sites = l.Ends
	before := l.wanBytes()
	took, err := ends.Transfer(l.Context(), 0, testbed.TunnelAddress[1], io.Discard, data)
	l.must(err)
	return 8 * float64(len(data)) / took.Seconds() / 1e9, float64(l.wanBytes()-before) / float64(len(data))
}

func (l lab) wgQuick(verb string) {
	for end, n := range l.Ends {
		// wireguard-go's control socket is named after the interface, in a folder that all namespaces share.
		file := l.Directory + "/rfbench" + strconv.Itoa(end) + ".conf"
		_ = os.Link(l.ConfigFile(end), file) // it may be there already
		command := exec.Command("wg-quick", verb, file)
		command.Env = append(os.Environ(), "WG_QUICK_USERSPACE_IMPLEMENTATION="+*wireguardGo)
		l.must(n.Do(command.Run))
	}
}

func (l lab) peakResident(end int) (mib float64) {
	status, err := os.ReadFile("/proc/" + strconv.Itoa(l.Daemons[end].Process.Pid) + "/status")
	l.must(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	kib, _ := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	return kib / 1024
}

// BenchmarkRouted runs the same two files under wireguard-go and under Refrain with no settings, in turns.
func BenchmarkRouted(b *testing.B) {
	if *wireguardGo == "" {
		b.Skip("give -wireguard")
	}
	l := newLab(b, testbed.Options{Routed: true})
	figures := map[string][]float64{}
	note := func(unit string, value float64) { figures[unit] = append(figures[unit], value) }
	ping := "ping -c1 -w20 " + testbed.TunnelAddress[1]
	const size = 400 << 20
	data := noise(1, 3*size)
	for range *linkRuns {
		l.wgQuick("up")
		l.in(l.Ends[0], ping)
		theirs, _ := l.endToEnd(data[:size])
		l.wgQuick("down")
		l.must(l.Connect(b.Context()))
		l.in(l.Ends[0], ping)
		note("idle-MiB", l.peakResident(0))
		first, _ := l.endToEnd(data[:size])
		again, _ := l.endToEnd(data[:size])
		l.endToEnd(data[2*size:]) // which fills the stores
		later, _ := l.endToEnd(data[size : 2*size])
		l.stop(0)
		l.stop(1)
		note("wireguard-Gbit/s", theirs)
		note("first-ratio", first/theirs)
		note("new-ratio", later/theirs)
		note("repeat-ratio", again/theirs)
	}
	for unit, values := range figures {
		b.ReportMetric(median(values), unit)
		if strings.HasSuffix(unit, "ratio") {
			b.ReportMetric(slices.Min(values), "worst-"+unit)
		}
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkRoutedCost has the ends segment their own datagrams, so that the router counts every header.
func BenchmarkRoutedCost(b *testing.B) {
	l := withDefaultRoute(b)
	for _, n := range l.Ends {
		l.in(n, "ethtool -K wan tx-udp-segmentation off")
	}
	l.must(l.Connect(b.Context()))
	data := noise(1, 64<<20)
	for _, unit := range []string{"new-cost", "repeat-cost"} {
		_, cost := l.endToEnd(data)
		b.ReportMetric(cost, unit)
	}
	b.ReportMetric(0, "ns/op")
}

// BenchmarkRoutedMemory keeps both directions busy with text, and then with noise, at full speed and paced.
func BenchmarkRoutedMemory(b *testing.B) {
	l := newLab(b, testbed.Options{Routed: true})
	l.must(l.Connect(b.Context(), "--set", "store-size=16MiB"))
	var text []byte
	for i := range 6_000_000 {
		text = append(strconv.AppendInt(text, int64(i)*int64(i%977), 10), " and "...)
	}
	for _, rate := range []string{"auto", "200mbit"} {
		for from := range 2 {
			l.set(from, "wan-rate="+rate)
			l.send(from, text)
			l.send(from, noise(uint64(from), 64<<20))
		}
	}
	b.ReportMetric(max(l.peakResident(0), l.peakResident(1)), "peak-MiB")
	b.ReportMetric(0, "ns/op")
}
