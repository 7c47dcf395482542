package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/perf/internal/line"
	"refrain/perf/internal/pair"
	"refrain/perf/internal/traffic"
)

// A sendingStar's hub sends 64 KiB to each branch in turn, at a gigabit in all.
type sendingStar struct {
	*star
	downloads []traffic.Flow
	turn      int
}

func newSendingStar(b *testing.B, branches int, pairs ...string) *sendingStar {
	s := &sendingStar{star: newStar(b, 1, wide, slices.Repeat([]line.Line{wide}, branches), pairs...), downloads: make([]traffic.Flow, branches)}
	s.Carry = func(_, to int, frame []byte) { s.Deliver(to, time.Millisecond, frame) }
	s.must(s.Sites[0].Settings.Assign("store-size=64MiB"))
	s.must(s.Connect())
	b.Cleanup(s.Close)
	return s
}

// A tally has the bytes that a hub has encoded, and the time of its steps, with its acknowledgements and supervision.
type tally struct {
	bytes uint64
	took  time.Duration
}

func (t tally) gbits() float64 { return 8 * float64(t.bytes) / float64(t.took) }

func (s *sendingStar) send(data []byte, t *tally) {
	s.HubTime = 0
	before := s.Sites[0].Stats().Encoder
	for burst := range slices.Chunk(data, 44*traffic.MSS) {
		s.turn = (s.turn + 1) % len(s.downloads)
		for payload := range slices.Chunk(burst, traffic.MSS) {
			s.Send(0, pair.Address(s.downloads[s.turn].Segment(nil, payload), 0, s.turn+1))
		}
		s.wait(500 * time.Microsecond)
	}
	after := s.Sites[0].Stats().Encoder
	t.bytes += after.Total().Bytes - before.Total().Bytes
	t.took += s.HubTime
}

// BenchmarkHubEncode reports a hub's speed with so many busy peers over that of a node with one. They take turns.
func BenchmarkHubEncode(b *testing.B) {
	const turns = 7
	sizes := map[string]int{"noise": 128 << 20, "text": 24 << 20}
	random := rand.NewChaCha8([32]byte{})
	for kind, fill := range map[string]func([]byte){
		"noise": func(data []byte) { _, _ = random.Read(data) },
		"text": func(data []byte) {
			for at := 0; at < len(data); {
				at += copy(data[at:], words[random.Uint64()%uint64(len(words)-20):][:20])
			}
		},
	} {
		for _, branches := range []int{10, 100, 1000} {
			b.Run(fmt.Sprint(kind, "/", branches), func(b *testing.B) {
				one, many := newSendingStar(b, 1, "store-size=64MiB"), newSendingStar(b, branches)
				data := make([]byte, sizes[kind])
				var speeds, ratios []float64
				for range 1 + turns {
					fill(data)
					var alone, together tally
					for part := range slices.Chunk(data, len(data)/8) {
						one.send(part, &alone)
						many.send(part, &together)
					}
					speeds, ratios = append(speeds, alone.gbits()), append(ratios, together.gbits()/alone.gbits())
				}
				slices.Sort(speeds[1:]) // in the first turn, the stores take their memory
				slices.Sort(ratios[1:])
				b.ReportMetric(speeds[1+turns/2], "Gbit/s-of-one")
				b.ReportMetric(ratios[1+turns/2], "ratio")
				b.ReportMetric(ratios[1], "worst")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}
