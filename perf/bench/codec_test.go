package bench

import (
	"os"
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

func TestCodecLeavesOutTheQueue(t *testing.T) {
	r, err := Codec(t.Context(), settingsWith(t, "store-size=8MiB", "wan-rate=1mbit"), "-", strings.NewReader(strings.Repeat("x", 8<<20)))
	if err != nil || r.FrameBytes < 8<<20 {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestThePacketPathDoesNotAllocate(t *testing.T) {
	words, err := os.ReadFile("rig.go")
	if err != nil {
		t.Fatal(err)
	}
	for _, compress := range []string{"off", "fast", "best"} {
		r, err := newRig(settingsWith(t, "store-size=1MiB", "compress="+compress), false)
		if err != nil {
			t.Fatal(err)
		}
		q := r.queues[0]
		seed := byte(0)
		steps := make([]func(), 2)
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
				q.in.put(frame)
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

// No machine keeps up with a petabit a second, and every one with 100 megabits.
func TestOfferedFramesAreCarriedOrCountedAsDropped(t *testing.T) {
	const size, payload = 8 << 20, 1448
	text := strings.Repeat("a refrain is a line that returns. ", size/32)[:size]
	for _, c := range []struct {
		rate         int
		autotune     string
		drops, sheds bool
	}{{100e6, "on", false, false}, {1e15, "on", true, true}, {1e15, "off", true, false}} {
		s := settingsWith(t, "store-size=8MiB", "compress=best", "autotune="+c.autotune)
		r, err := CodecAt(t.Context(), s, "-", strings.NewReader(text), c.rate)
		if err != nil {
			t.Fatal(err)
		}
		if r.Frames+r.DroppedFrames != size/payload+1 || r.DroppedFrames > 0 != c.drops || r.ShedBytes > 0 != c.sheds {
			t.Errorf("%+v: %d frames carried, %d dropped, %d bytes shed", c, r.Frames, r.DroppedFrames, r.ShedBytes)
		}
	}
}
