package bench

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"refrain/dataplane"
)

func settingsWith(t testing.TB, pairs ...string) dataplane.Settings {
	s := dataplane.DefaultSettings()
	if err := s.Assign(pairs...); err != nil {
		t.Fatal(err)
	}
	return s
}

func TestCodecCountsWhatItPlays(t *testing.T) {
	const size = 3 << 20
	for _, workers := range []string{"1", "2"} {
		input := strings.NewReader(strings.Repeat("a refrain is a line that returns. ", size)[:size])
		r, err := Codec(t.Context(), settingsWith(t, "store-size=8MiB", "workers="+workers), "-", input)
		if err != nil {
			t.Fatal(err)
		}
		if r.FrameBytes != size+66*r.Frames || r.RecordBytes > size/10 || min(r.EncodeGbps, r.DecodeGbps, r.AESGCMGbps) <= 0 {
			t.Errorf("%s workers: %+v", workers, r)
		}
	}
}

func TestThePacketPathDoesNotAllocate(t *testing.T) {
	words, err := os.ReadFile("rig.go")
	if err != nil {
		t.Fatal(err)
	}
	for _, compress := range []string{"off", "fast", "best"} {
		r, err := newRig(settingsWith(t, "store-size=1MiB", "compress="+compress))
		if err != nil {
			t.Fatal(err)
		}
		q, seed, steps := r.queues[0], byte(0), make([]func(), 2)
		for end := range steps {
			steps[end] = func() {
				for busy := true; busy; {
					busy, _ = q.steps[end](r.now)
				}
			}
		}
		var frames [][]byte
		for ; seed < 21; seed++ {
			_ = generate(t.Context(), 0, 7, 100, seed/2, 60, 300, 1514, 1514, 1514)(func(frame []byte) {
				if len(frames)%3 == 0 && len(frame) > 66 {
					copy(frame[66:], words[len(frames):])
				}
				frames = append(frames, append([]byte{}, frame...))
			})
		}
		var out [100][]byte
		allocations := testing.AllocsPerRun(20, func() {
			for _, frame := range frames[:100] {
				q.in.Send(copy(q.in.Buffer(), frame))
			}
			frames, r.now = frames[100:], r.now+1e6
			q.in.Flush()
			steps[0]()
			steps[1]()
			q.out.Receive(out[:])
		})
		if delivered := r.ends[1].Stats().LANOut.Frames; allocations > 0 || delivered != 2100 {
			t.Errorf("compress=%s: %v allocations a round, %d frames delivered", compress, allocations, delivered)
		}
		r.close()
	}
}

// BenchmarkProfile is the work that cmd/refrain/default.pgo is a profile of: made-up
// traffic, and each capture in the folder that TRACES names.
func BenchmarkProfile(b *testing.B) {
	traces, _ := filepath.Glob(filepath.Join(os.Getenv("TRACES"), "*.pcap"))
	for _, trace := range append(traces, "") {
		if _, err := Codec(b.Context(), settingsWith(b), trace, nil); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkAwkwardPayloads reports the time that each takes to encode, against new text.
func BenchmarkAwkwardPayloads(b *testing.B) {
	const size = 32 << 20
	random := rand.New(rand.NewPCG(1, 1))
	spell := func(letters, size int) string {
		text := make([]byte, size)
		for i := range text {
			text[i] = byte('a' + random.IntN(letters))
		}
		return string(text)
	}
	rate := func(unit string) float64 {
		r, err := Codec(b.Context(), settingsWith(b), "-", strings.NewReader(strings.Repeat(unit, size/len(unit))))
		if err != nil {
			b.Fatal(err)
		}
		return r.EncodeGbps
	}
	usual := rate(spell(26, size))
	for name, unit := range map[string]string{"zeros": "\x00", "cycle-3": "abc", "cycle-33": spell(26, 33), "two-letters": spell(2, size), "marks": "\xa7\x01\xa7\xa7\x90\x15"} {
		b.ReportMetric(usual/rate(unit), name)
	}
	b.ReportMetric(0, "ns/op")
}
