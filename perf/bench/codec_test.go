package bench

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/restic/chunker"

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
		for ; seed < 41; seed++ {
			_ = generate(t.Context(), 0, 7, 100, seed/2, 60, 300, 1514, 1514, 1514)(func(frame []byte) {
				if len(frames)%3 == 0 && len(frame) > 66 {
					copy(frame[66:], words[len(frames)%3000:])
				}
				frames = append(frames, append([]byte{}, frame...))
			})
		}
		var out [100][]byte
		round := func() {
			for _, frame := range frames[:100] {
				q.in.Send(copy(q.in.Buffer(), frame))
			}
			frames, r.now = frames[100:], r.now+1e6
			q.in.Flush()
			steps[0]()
			steps[1]()
			q.out.Receive(out[:])
		}
		for range 20 { // zstd grows its tables at first
			round()
		}
		allocations := testing.AllocsPerRun(20, round)
		if delivered := r.ends[1].Stats().LANOut.Frames; allocations > 0 || delivered != 4100 {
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

// BenchmarkMinimalFrames reports how many each side handles in the time that sealing 1440 bytes takes.
func BenchmarkMinimalFrames(b *testing.B) {
	r, err := Codec(b.Context(), settingsWith(b, "compress=off"), "", nil)
	if err != nil {
		b.Fatal(err)
	}
	minimal := r.Workloads[len(r.Workloads)-1]
	b.ReportMetric(1e6*minimal.EncodeMpps*minimal.SealSeconds, "encoded")
	b.ReportMetric(1e6*minimal.DecodeMpps*minimal.SealSeconds, "decoded")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkResticChunker is a well-known rolling Rabin fingerprint in Go, to set beside ours.
func BenchmarkResticChunker(b *testing.B) {
	data, chunk := make([]byte, 16<<20), make([]byte, chunker.MaxSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		// With a small least size, it skips almost nothing.
		c := chunker.NewWithBoundaries(bytes.NewReader(data), 0x3da3358b4dc173, 64, chunker.MaxSize)
		for err := error(nil); err == nil; {
			_, err = c.Next(chunk)
		}
	}
}
