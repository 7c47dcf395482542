package analyze

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const captures = "../../../shared/captures"

func run(t testing.TB, o Options) *Report {
	t.Helper()
	r, err := Run(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	if r.Mismatches > 0 {
		t.Errorf("%v: %d mismatches", o.Inputs, r.Mismatches)
	}
	return r
}

func piped(content []byte) Options {
	return Options{Inputs: []string{"-"}, Stdin: bytes.NewReader(content), Settings: []string{"store-size=16MiB"}}
}

func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func TestPublicCapturesCountAsInTshark(t *testing.T) {
	manifests, _ := filepath.Glob(captures + "/*/MANIFEST.tsv")
	if len(manifests) == 0 {
		t.Skip("the public captures are absent")
	}
	for _, manifest := range manifests {
		rows, _ := os.ReadFile(manifest)
		for _, row := range strings.Split(strings.TrimSpace(string(rows)), "\n")[1:] {
			cells := strings.Split(row, "\t")
			r := run(t, Options{Inputs: []string{filepath.Join(filepath.Dir(manifest), cells[0])}, Settings: []string{"store-size=8MiB", "flush-delay=20ms"}, RoundTrip: 20 * time.Millisecond})
			if fmt.Sprint(r.InputPackets, r.InputBytes) != cells[1]+" "+cells[2] {
				t.Errorf("%s: %d packets and %d bytes, want %v", cells[0], r.InputPackets, r.InputBytes, cells[1:3])
			}
			if warned := strings.Contains(fmt.Sprint(r.Warnings), "snap length"); !warned && strings.Contains(row, "snaplen") || warned && cells[2] == cells[3] {
				t.Errorf("%s: %v", cells[0], r.Warnings)
			}
			floor, hasFloor := map[string]float64{"cip.pcap": 30, "171-mysql.pcap": 40}[cells[0]]
			if hasFloor && r.WireSavedPercent < floor {
				t.Errorf("%s saves %.1f%%", cells[0], r.WireSavedPercent)
			}
		}
	}
}

func TestInsideSplitsTheDirections(t *testing.T) {
	for network, want := range map[string]string{"192.0.2.0/24": "from inside", "10.0.0.0/8": "from outside"} {
		o := piped(noise(10000))
		o.Inside = []netip.Prefix{netip.MustParsePrefix(network)}
		if r := run(t, o); r.Stores != 2 || len(r.ByDirection) != 1 || r.ByDirection[0].Name != want {
			t.Errorf("%s: %+v", network, r.ByDirection)
		}
	}
}

func TestNewRandomBytesCostALittleAndSayWhy(t *testing.T) {
	r := run(t, piped(noise(4<<20)))
	if r.WireSavedPercent >= 0 || r.WireSavedPercent < -3 || r.MatchedBytes > 0 || r.PayloadBytes != 4<<20 || !strings.Contains(r.Advice[0], "encrypted") {
		t.Errorf("%+v", r)
	}
}

func TestLossLosesFramesAndAltersNone(t *testing.T) {
	o := piped(bytes.Repeat(noise(1<<20), 8))
	o.Loss, o.RoundTrip = 0.05, time.Millisecond
	if r := run(t, o); r.LostFrames > 0 || r.RepairBytes == 0 || r.WireSavedPercent < 70 {
		t.Errorf("with repair: lost %d frames, spent %d bytes and saved %.1f%%", r.LostFrames, r.RepairBytes, r.WireSavedPercent)
	}
	o = piped(bytes.Repeat(noise(1<<20), 8))
	o.Loss, o.RoundTrip = 0.05, time.Millisecond
	o.Settings = append(o.Settings, "repair=off")
	if r := run(t, o); r.LostFrames == 0 || r.LostFrames > r.Frames/5 || r.WireSavedPercent < 70 {
		t.Errorf("lost %d of %d frames and saved %.1f%%", r.LostFrames, r.Frames, r.WireSavedPercent)
	}
}

func TestComparisons(t *testing.T) {
	twice := bytes.Repeat(noise(2<<20+1), 2)
	o := piped(twice)
	o.Compare = true
	if sizes := run(t, o).StoreSizes; len(sizes) != 3 || sizes[0].SavedPercent > 5 || sizes[1].SavedPercent < 49 {
		t.Errorf("%+v", sizes)
	}
	o.Stdin, o.Paper = bytes.NewReader(twice), true
	rungs := run(t, o).Ladder
	for _, rung := range rungs[:len(rungs)-1] {
		if ours := rungs[len(rungs)-1]; ours.Name != "Refrain" || rung.WireSavedPercent >= ours.WireSavedPercent {
			t.Errorf("%+v beats %+v", rung, ours)
		}
	}
}

func TestInputStaysText(t *testing.T) {
	const markup = "<script>alert(1)</script>\x1b[31m<img src=x onerror=alert(2)>"
	path := filepath.Join(t.TempDir(), "<img src=y>\x1b[2J")
	if err := os.WriteFile(path, bytes.Repeat([]byte(markup), 5000), 0o600); err != nil {
		t.Skip(err) // no such names on this system
	}
	r := run(t, Options{Inputs: []string{path}, Settings: []string{"store-size=1MiB"}})
	var page, text strings.Builder
	if r.WriteHTML(&page) != nil || r.WriteText(&text) != nil || !strings.Contains(page.String(), "alert(") || !strings.Contains(page.String(), "&lt;img src=y") {
		t.Fatal("the input is not shown:", page.String())
	}
	if strings.Contains(page.String(), "<script") || strings.Contains(page.String(), "<img") || strings.Contains(page.String()+text.String(), "\x1b") {
		t.Error(page.String(), text.String())
	}
}

func TestKinds(t *testing.T) {
	for repeat, want := range map[string]kind{
		string(make([]byte, 64)): zeros, "Привет, plain words": text, "Server: nginx\r\nDate: ": http, `<a href="x">`: html, string(noise(64)): binary,
	} {
		if got := kindOf([]byte(repeat)); got != want {
			t.Errorf("%q is %s", repeat, kindNames[got])
		}
	}
}

// BenchmarkSavings reports the savings on each capture in the folder that TRACES names.
func BenchmarkSavings(b *testing.B) {
	traces, _ := filepath.Glob(filepath.Join(os.Getenv("TRACES"), "*.pcap"))
	for _, trace := range traces {
		b.Run(strings.TrimSuffix(filepath.Base(trace), ".pcap"), func(b *testing.B) {
			for name, o := range map[string]Options{
				"defaults": {}, "fast": {Settings: []string{"compress=fast"}},
				"100mbit":        {RoundTrip: 20 * time.Millisecond, Settings: []string{"wan-rate=100mbit"}},
				"100mbit-2%loss": {RoundTrip: 20 * time.Millisecond, Loss: 0.02, Settings: []string{"wan-rate=100mbit"}},
				"16MiB":          {Settings: []string{"store-size=16MiB"}}, "16MiB-fifo": {Settings: []string{"store-size=16MiB", "policy=fifo"}},
				"acked": {RoundTrip: 20 * time.Millisecond, Settings: []string{"references=acked"}},
				"paper": {Paper: true}, "20ms-5%loss-unrepaired": {RoundTrip: 20 * time.Millisecond, Loss: 0.05, Settings: []string{"repair=off"}},
			} {
				o.Inputs = []string{trace}
				r := run(b, o)
				b.ReportMetric(trialOf("", r).SavedPercent, name)
				if name == "defaults" || name == "100mbit-2%loss" {
					b.ReportMetric(r.WireSavedPercent, name+"-wire")
				}
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

func TestADiskIsPredictedAndItsSizesCompared(t *testing.T) {
	data := make([]byte, 6<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	folder := t.TempDir()
	input := filepath.Join(folder, "input")
	if err := os.WriteFile(input, data, 0o600); err != nil {
		t.Fatal(err)
	}
	r, err := Run(t.Context(), Options{
		Inputs: []string{input, input}, Compare: true, RoundTrip: time.Millisecond,
		Settings: []string{"store-size=1MiB", "store-disk=1GiB", "wan-rate=100mbit", "store-dir=" + folder},
	})
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, trial := range r.DiskSizes {
		names = append(names, trial.Name)
		if fits := trial.DiskSize > len(data); fits != (trial.WireSavedPercent > 40) {
			t.Errorf("%+v", trial)
		}
	}
	left, _ := os.ReadDir(folder)
	if fmt.Sprint(names) != "[none 2MiB 4MiB 8MiB 1GiB]" || r.DiskSavedBytes < 5<<20 || len(left) != 1 || !strings.Contains(fmt.Sprint(r.Advice), "A disk of 8MiB") {
		t.Errorf("%v, %d bytes saved, %v left; %v", names, r.DiskSavedBytes, left, r.Advice)
	}
}
