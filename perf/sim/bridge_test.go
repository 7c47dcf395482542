package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/perf/internal/pair"
)

func TestBridgesCarryEveryFrameOrCountIt(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		p := pair.New(dataplane.DefaultSettings(), seed)
		p.Bridges = true
		var directions [2]direction
		for i := range p.Sites {
			site := &p.Sites[i]
			site.Settings.Workers, site.Queues = pick(random, 1, 2, 3), pick(random, 1, 2, 3)
			directions[i].latest = map[int]int{}
			site.Receive = func(frame []byte) {
				if err := directions[1-i].noteDelivered(p.Now, frame, true); err != nil {
					t.Fatalf("seed %d: %v", seed, err)
				}
			}
		}
		if err := p.Connect(); err != nil {
			t.Fatal(err)
		}
		sources := [2]*source{newSource(random), newSource(random)}
		for range 1000 {
			i := random.IntN(2)
			sources[i].burst(func(frame []byte, flow int) {
				directions[i].noteSent(frame, flow)
				p.Send(i, frame)
			})
			p.RunUntil(p.Now + pick(random, 0, 0, time.Millisecond))
			if random.IntN(100) == 0 {
				site := &p.Sites[i]
				site.Settings.WANRate = pick[int](random, 0, 10e6, 1e9)
				site.Settings.Discard = pick(random, "gop", "priority", "packet")
				site.Apply(site.Settings)
			}
		}
		p.RunUntil(p.Now + 20*time.Second)
		for i := range directions {
			d, drops := &directions[i], p.Sites[i].Stats().Drops
			if err := d.auditOrder(0); err != nil {
				t.Errorf("seed %d: %v", seed, err)
			}
			queued := drops[dataplane.QueueDelay] + drops[dataplane.QueueFull]
			if missing := len(d.frames) - d.delivered; uint64(missing) != queued || d.delivered < len(d.frames)/4 {
				t.Errorf("seed %d: %d of %d frames are missing, and these are counted: %v", seed, missing, len(d.frames), drops)
			}
		}
		p.Close()
	}
}
