package bench

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"refrain/internal/human"

	"github.com/restic/chunker"
)

// traces returns the captures in the folder that TRACES names, and "" for made-up traffic.
func traces() []string {
	paths, _ := filepath.Glob(filepath.Join(os.Getenv("TRACES"), "*.pcap"))
	return append(paths, "")
}

func nameOf(trace string) string {
	return strings.TrimSuffix(filepath.Base(cmp.Or(trace, "made-up")), ".pcap")
}

func play(b *testing.B, trace string, pairs ...string) *CodecReport {
	r, err := Codec(b.Context(), settingsWith(b, pairs...), trace, nil)
	if err != nil {
		b.Fatal(err)
	}
	return r
}

// BenchmarkProfile is the work that cmd/refrain/default.pgo is a profile of.
func BenchmarkProfile(b *testing.B) {
	for _, trace := range traces() {
		play(b, trace)
	}
	for range 8 {
		playPaced(b, "repair=auto")
	}
}

// BenchmarkScaling reports the speed of encoding with two workers, and with a store ten
// times as large, against the default. They take turns, since a machine's speed drifts.
func BenchmarkScaling(b *testing.B) {
	for _, trace := range traces() {
		b.Run(nameOf(trace), func(b *testing.B) {
			var workers, store []float64
			for range 3 {
				two := play(b, trace, "compress=off", "workers=2")
				usual := play(b, trace, "compress=off")
				large := play(b, trace, "compress=off", "store-size=5GiB")
				workers, store = append(workers, 2*two.EncodeGbps/usual.EncodeGbps), append(store, large.EncodeGbps/usual.EncodeGbps)
			}
			b.ReportMetric(median(workers), "two-workers")
			b.ReportMetric(median(store), "large-store")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkOffered reports the savings at each rate in Gbit/s, for one and two workers, until a frame is dropped.
func BenchmarkOffered(b *testing.B) {
	for workers := 1; workers <= 2; workers++ {
		for _, trace := range traces() {
			if name := nameOf(trace); slices.Contains([]string{"web", "backup", "site", "mixed"}, name) {
				b.Run(fmt.Sprint(workers, "/", name), func(b *testing.B) { offerMore(b, trace, workers) })
			}
		}
	}
}

func offerMore(b *testing.B, trace string, workers int) {
	b.ReportMetric(0, "ns/op")
	for _, gbit := range []int{1, 2, 4, 6, 8, 10, 12, 14, 16} {
		var calmest *CodecReport // a shared machine is only ever slowed
		for range 3 {
			r, err := CodecAt(b.Context(), settingsWith(b, fmt.Sprint("workers=", workers)), trace, nil, gbit*1e9)
			if err != nil {
				b.Fatal(err)
			}
			if calmest == nil || r.AESGCMGbps > calmest.AESGCMGbps {
				calmest = r
			}
		}
		if calmest.DroppedFrames > 0 {
			return
		}
		b.ReportMetric(human.Saved(calmest.FrameBytes, calmest.RecordBytes), fmt.Sprint("at-", gbit))
	}
}

// BenchmarkLineRate offers one worker 0.37 of the speed that AES-GCM has at that moment. It reports medians of five runs,
// and the frames dropped in all of them.
func BenchmarkLineRate(b *testing.B) {
	for _, trace := range traces() {
		b.Run(nameOf(trace), func(b *testing.B) {
			var gbit, share, saved []float64
			var dropped, frames uint64
			for range 5 {
				r, err := codec(b.Context(), settingsWith(b), trace, nil, pace{rate: 1e9, share: 0.37})
				if err != nil {
					b.Fatal(err)
				}
				s := r.Workloads[max(slices.IndexFunc(r.Workloads, func(s Speed) bool { return s.Name == "imix" }), 0)]
				offered := 8 * float64(s.FrameBytes+framing*s.Frames) / float64(s.offeredFor)
				gbit = append(gbit, offered)
				share = append(share, offered/s.AESGCMGbps)
				saved = append(saved, human.Saved(s.FrameBytes, s.RecordBytes))
				dropped += s.DroppedFrames
				frames += s.Frames + s.DroppedFrames
			}
			b.ReportMetric(median(gbit), "Gbit/s")
			b.ReportMetric(median(share), "of-AES")
			b.ReportMetric(median(saved), "%-saved")
			b.ReportMetric(float64(dropped), "dropped")
			b.ReportMetric(float64(frames), "frames")
			b.ReportMetric(0, "ns/op")
		})
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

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

// compare reports the median speed with one setting against that with another. They take turns.
func compare(b *testing.B, runs int, with, without string, run func(setting string) *CodecReport) {
	var encode, decode []float64
	for range runs {
		first, second := run(with), run(without)
		encode = append(encode, first.EncodeGbps/second.EncodeGbps)
		decode = append(decode, first.DecodeGbps/second.DecodeGbps)
	}
	b.ReportMetric(median(encode), "encode")
	b.ReportMetric(slices.Min(encode), "worst-encode")
	b.ReportMetric(median(decode), "decode")
	b.ReportMetric(0, "ns/op")
}

// BenchmarkRepairWhenClean reports the speed of a paced link with repair against that without.
func BenchmarkRepairWhenClean(b *testing.B) {
	compare(b, 41, "repair=auto", "repair=off", func(repair string) *CodecReport { return playPaced(b, repair) })
}

// playPaced sends one flow of random bytes at a rate that holds nothing back.
func playPaced(b *testing.B, repair string) *CodecReport {
	data := io.LimitReader(rand.NewChaCha8([32]byte{}), 32<<20)
	r, err := codec(b.Context(), settingsWith(b, "wan-rate=100gbit", "store-size=64MiB", repair), "-", data, pace{})
	if err != nil {
		b.Fatal(err)
	}
	return r
}

// BenchmarkPaced reports the speed with a rate that holds nothing back, and so with repair, against that without a rate.
func BenchmarkPaced(b *testing.B) {
	for _, trace := range traces() {
		if trace == "" { // its UDP may be video, and so is queued, which changes the order of flows
			continue
		}
		b.Run(nameOf(trace), func(b *testing.B) {
			compare(b, 5, "wan-rate=100gbit", "wan-rate=unlimited", func(rate string) *CodecReport {
				r, err := codec(b.Context(), settingsWith(b, rate), trace, nil, pace{})
				if err != nil {
					b.Fatal(err)
				}
				return r
			})
		})
	}
}

// BenchmarkStores reports the speed with both-ways and with store-dir against that without, for stores of two sizes.
func BenchmarkStores(b *testing.B) {
	for _, trace := range traces() {
		name := nameOf(trace)
		if name != "site" && name != "opaque" { // which have the most new text, and the most new bytes
			continue
		}
		for _, size := range []string{"512MiB", "5GiB"} {
			run := func(setting string) *CodecReport { return play(b, trace, "store-size="+size, setting) }
			b.Run(name+"/"+size+"/both-ways", func(b *testing.B) { compare(b, 5, "both-ways=on", "both-ways=off", run) })
			b.Run(name+"/"+size+"/store-dir", func(b *testing.B) { compare(b, 5, "store-dir="+b.TempDir(), "store-dir=", run) })
			b.Run(name+"/"+size+"/store-disk", func(b *testing.B) {
				compare(b, 9, "store-dir="+b.TempDir(), "store-dir=", func(setting string) *CodecReport {
					return play(b, trace, "store-size="+size, "store-disk=4GiB", setting)
				})
			})
		}
	}
}

// BenchmarkMinimalFrames reports how many each side handles in the time that sealing 1440 bytes takes.
func BenchmarkMinimalFrames(b *testing.B) {
	r := play(b, "", "compress=off")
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
