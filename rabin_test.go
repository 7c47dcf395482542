package refrain

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"refrain/internal/gf2"
)

var selectors = []Selector{Winn, Modp, Maxp, SampleByte, Fixed, Marks}

func randomBytes(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// payloads returns n bytes each of noise, zeros, a short cycle with a mark in it, and noise with holes.
func payloads(n int) [][]byte {
	holes := randomBytes(byte(n), n)
	clear(holes[n/3 : n/2])
	return [][]byte{randomBytes(byte(n), n), make([]byte, n), bytes.Repeat([]byte("ref\xa7\x01in"), n/7+1)[:n], holes}
}

func lengths() []int {
	all := []int{1448, 1500, 9216}
	for n := range 280 {
		all = append(all, n)
	}
	return all
}

func offsets(anchors []Anchor) (at []int) {
	for _, a := range anchors {
		at = append(at, a.Offset)
	}
	return at
}

func TestFingerprintsFollowTheDefinition(t *testing.T) {
	for _, n := range lengths() {
		data := randomBytes(1, n)
		var want []uint16
		for at := 0; at+Window <= n; at++ {
			want = append(want, uint16(gf2.Narrow.Reduce(data[at:at+Window])))
		}
		for _, kernel := range Kernels() {
			if got := NewSampler(kernel, 0).Fingerprints(data); !slices.Equal(got, want) {
				t.Fatalf("%s, %d bytes:\n got %x\nwant %x", kernel, n, got, want)
			}
		}
	}
}

func TestKeysFollowTheDefinition(t *testing.T) {
	data := randomBytes(2, 500)
	for _, kernel := range Kernels() {
		anchors := NewSampler(kernel, 0).Anchors(data, Fixed, 1)
		if len(anchors) != len(data)-Window+1 {
			t.Fatalf("%s: %d anchors", kernel, len(anchors))
		}
		for _, a := range anchors {
			if want := gf2.Wide.Reduce(data[a.Offset:][:Window]); a.Key != want {
				t.Fatalf("%s: key at %d is %x, want %x", kernel, a.Offset, a.Key, want)
			}
		}
	}
}

func TestKernelsAgree(t *testing.T) {
	portable := NewSampler(Portable, 0)
	for _, kernel := range Kernels() {
		s := NewSampler(kernel, 0)
		for _, n := range lengths() {
			for _, data := range payloads(n) {
				if got, want := s.Census(data), portable.Census(data); got != want {
					t.Fatalf("%s: census %v, want %v", kernel, got, want)
				}
				for _, selector := range selectors {
					for _, period := range []int{1, 8, 16, 17, 32, 35, 128, 256, 5000, 1 << 20} {
						if !slices.Equal(s.Anchors(data, selector, period), portable.Anchors(data, selector, period)) {
							t.Fatalf("%s differs: %d bytes, selector %d, period %d", kernel, n, selector, period)
						}
					}
				}
			}
		}
	}
}

func TestKernelsAgreeOnRareTies(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	for _, kernel := range Kernels() {
		s := NewSampler(kernel, 400)
		for range 5000 {
			values, spread := s.prints[:64+random.IntN(300)], 1+random.IntN(2000)
			for i := range values {
				values[i] = uint16(random.IntN(spread))
			}
			got, want := offsets(s.winnow(values, 64)), make([]Anchor, len(values))
			if want = want[:winnowPortable(want, s.prints, len(values), 64)]; !slices.Equal(got, offsets(want)) {
				t.Fatalf("%s chose %v of %v, want %v", kernel, got, values, offsets(want))
			}
		}
	}
}

func TestWinnowingTakesTheLeastOfEveryRun(t *testing.T) {
	data, s := randomBytes(3, 4000), NewSampler("", 0)
	prints := slices.Clone(s.Fingerprints(data))
	var shorter []int
	for _, period := range []int{4, 16, 32, 100, 256} {
		var want []int
		for at := 0; at+2*period <= len(prints); at++ {
			run := prints[at : at+2*period]
			want = append(want, at+slices.Index(run, slices.Min(run)))
		}
		got := offsets(s.Anchors(data, Winn, period))
		if want = slices.Compact(want); !slices.Equal(got, want) {
			t.Fatalf("period %d:\n got %v\nwant %v", period, got, want)
		}
		for _, at := range got {
			if shorter != nil && !slices.Contains(shorter, at) {
				t.Errorf("period %d has anchor %d, which a shorter period lacks", period, at)
			}
		}
		shorter = got
	}
}

func TestSelectorsKeepTheirPeriod(t *testing.T) {
	const size, period = 1 << 16, 32
	s := NewSampler("", size)
	for _, selector := range selectors {
		if n := len(s.Anchors(randomBytes(4, size), selector, period)); n < size/period*6/10 || n > size/period*12/10 {
			t.Errorf("selector %d: %d anchors in noise", selector, n)
		}
		for _, data := range payloads(size) {
			if n := len(s.Anchors(data, selector, period)); n > 2*size/period {
				t.Errorf("selector %d: %d anchors in %q...", selector, n, data[:8])
			}
		}
	}
}

func TestSampleByteSkipsHalfAPeriod(t *testing.T) {
	data := append([]byte("xe ttxxs\xffxxxx0"), bytes.Repeat([]byte{'x'}, Window)...)
	if got := offsets(NewSampler("", 0).Anchors(data, SampleByte, 8)); !slices.Equal(got, []int{1, 7, 13}) {
		t.Errorf("anchors at %v", got)
	}
}

func TestCensus(t *testing.T) {
	s := NewSampler("", 0)
	every := make([]byte, 256)
	for i := range every {
		every[i] = byte(i)
	}
	if got, want := s.Census(every), (Census{256, 95, 1, 128}); got != want {
		t.Errorf("census of every byte is %v, want %v", got, want)
	}
	if !s.Census(randomBytes(5, 1400)).Opaque() {
		t.Error("noise is not opaque")
	}
	for _, plain := range []string{"plain words\n", "<p class=\"a\">Привет, мир</p>\n", "\x00\x00\x91\x07\xe3a"} {
		if s.Census(bytes.Repeat([]byte(plain), 40)).Opaque() {
			t.Errorf("%q is opaque", plain)
		}
	}
}

func benchmarkKernels(b *testing.B, work func(s *Sampler, data []byte)) {
	// Enough payloads that the branch predictor cannot learn them.
	const payload, count = 1448, 2048
	data := randomBytes(6, payload*count)
	for _, kernel := range Kernels() {
		b.Run(string(kernel), func(b *testing.B) {
			s := NewSampler(kernel, payload)
			b.SetBytes(payload)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				work(s, data[i%count*payload:][:payload])
			}
		})
	}
}

// The portable kernel is a table-driven rolling Rabin: the baseline for the others.
func BenchmarkFingerprints(b *testing.B) {
	benchmarkKernels(b, func(s *Sampler, data []byte) { s.Fingerprints(data) })
}

func BenchmarkAnchors(b *testing.B) {
	benchmarkKernels(b, func(s *Sampler, data []byte) { s.Anchors(data, Winn, 32) })
}

func BenchmarkOpaqueAnchors(b *testing.B) {
	for _, period := range []int{128, 256} {
		b.Run(strconv.Itoa(period), func(b *testing.B) {
			benchmarkKernels(b, func(s *Sampler, data []byte) { s.Anchors(data, Marks, period) })
		})
	}
}
