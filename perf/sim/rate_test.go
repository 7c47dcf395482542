package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/packet"
	"refrain/internal/rate"
	"refrain/perf/internal/line"
	"refrain/perf/internal/traffic"
)

// payloadOf returns the Mbit/s of TCP's payload that fill a rate.
func payloadOf(bits int) float64 { return 1e-6 * float64(bits) * traffic.MSS / 1560 }

// load returns a download's goodput, and what it adds to the median ping.
func load(t *testing.T, r *trial, link line.Link) (goodput float64, rise time.Duration) {
	defer r.Close()
	_, idle := r.connect(t).run(4*time.Second + time.Duration(r.seed)*7*ms)
	d := r.download(0, false)
	if !r.plain && (link.Loss > 0 || link.Jitter > 0) {
		d.hasten(800)
	}
	if link.BusyBack {
		r.download(1, false)
	}
	all, pings := r.run(link.For)
	return all[0], quantile(pings, 0.5) - quantile(idle, 0.5)
}

func TestNoLinkIsSlowerOrSlowToAnswer(t *testing.T) {
	t.Setenv("CELLULAR", "") // which BenchmarkLinks in package live measures
	links, err := line.Links()
	if err != nil {
		t.Fatal(err)
	}
	eachSeed(t, uint64(len(links)), func(seed uint64) {
		link := links[seed-*firstSeed]
		plain, _ := load(t, plainTrial(t, link.Line, seed), link)
		goodput, rise := load(t, newTrial(t, link.Line, seed), link)
		if link.Rate < 1e6 { // so few frames cross that one loss moves the result by a tenth
			runs := []float64{goodput}
			for more := range uint64(4) {
				goodput, _ = load(t, newTrial(t, link.Line, seed-1-more), link)
				runs = append(runs, goodput)
			}
			goodput = slices.Sorted(slices.Values(runs))[2]
		}
		least := 0.95 * plain
		if link.Loss > 0 {
			least = 0.8 * (1 - link.Loss) * payloadOf(link.Rate)
		}
		allowed := max(15*ms, 4*rate.TimeFor(1500, link.Rate)) + link.Jitter
		if link.BusyBack {
			allowed += rate.TimeFor(1500, link.BackRate)
		}
		if goodput < least || rise > allowed {
			t.Errorf("%s: %.2f Mbit/s against a plain %.2f, and ping rises by %v", link.Name, goodput, plain, rise)
		}
	})
}

func TestGoodputIsSoonBackAfterAStepOfTheRoundTrip(t *testing.T) {
	l := line.Line{Rate: 20e6, Delay: 15 * ms, Loss: 0.01, Steps: []line.Step{{At: 4 * time.Second, Rate: 20e6, Delay: 55 * ms}, {At: 9 * time.Second, Rate: 20e6, Delay: 15 * ms}}}
	for _, setting := range []string{"wan-rate=auto", "wan-rate=19.6mbit"} {
		r := newTrial(t, l, 1, setting).connect(t)
		r.download(0, false).hasten(600)
		r.run(4 * time.Second)
		for _, step := range l.Steps {
			r.run(3 * time.Second)
			goodput, pings := r.run(2 * time.Second)
			stats := r.Sites[0].Stats()
			if goodput[0] < 0.85*payloadOf(l.Rate) || quantile(pings, 0.5) > 2*step.Delay+15*ms || stats.Repair.State != dataplane.RepairOn || stats.Rate < 19e6 {
				t.Errorf("%s, at %v: %.1f Mbit/s, a ping of %v, a pace of %d, repair %s", setting, step.Delay, goodput[0], quantile(pings, 0.5), stats.Rate, stats.Repair.State)
			}
		}
	}
}

func TestAFallOrAStallGathersNoLongQueue(t *testing.T) {
	const deep = 5_000_000
	r := newTrial(t, line.Line{Rate: 20e6, Delay: 20 * ms, Buffer: deep, Steps: []line.Step{
		{At: 4 * time.Second, Rate: 5e6, Delay: 20 * ms}, {At: 20 * time.Second, Delay: 20 * ms}, {At: 21 * time.Second, Rate: 5e6, Delay: 20 * ms},
	}}, 1).connect(t)
	r.download(0, false).hasten(500)
	r.run(2 * time.Second)
	// What was sent in the round trip before the news takes four times as long to leave.
	if _, pings := r.run(18 * time.Second); slices.Max(pings) > 330*ms || quantile(pings, 0.98) > 150*ms {
		t.Errorf("while the rate falls to a quarter, the longest ping is %v, and the 98th percentile %v", slices.Max(pings), quantile(pings, 0.98))
	}
	r.run(1400 * ms)
	if _, pings := r.run(time.Second); quantile(pings, 0.9) > 100*ms {
		t.Errorf("soon after a stall, pings take %v", quantile(pings, 0.9))
	}
}

func TestTheLinkIsSharedWithCubic(t *testing.T) {
	lines := []line.Line{{Rate: 20e6, Delay: 40 * ms}, {Rate: 10e6, Delay: 10 * ms, Buffer: 400_000}, {Rate: 20e6, Delay: 20 * ms, Buffer: 50_000}}
	eachSeed(t, uint64(2*len(lines)), func(seed uint64) {
		l, inside := lines[seed/2%uint64(len(lines))], int(seed%2)
		r := newTrial(t, l, seed).connect(t)
		defer r.Close()
		r.download(0, inside == 1)
		r.run(5 * time.Second)
		r.download(0, inside == 0)
		goodput, _ := r.run(40 * time.Second)
		if share := goodput[inside] / (goodput[0] + goodput[1]); share < 0.25 || share > 0.75 || r.Sites[0].Stats().Path.Contests == 0 {
			t.Errorf("on %+v, as download %d, the tunnel has %.2f", l, inside, share)
		}
		r.downloads[1-inside].hasten(1)
		r.run(8 * time.Second)
		if goodput, pings := r.run(3 * time.Second); goodput[inside] < 0.85*payloadOf(l.Rate) || quantile(pings, 0.5) > 2*l.Delay+15*ms {
			t.Errorf("on %+v, alone again, it has %.1f Mbit/s and a ping of %v", l, goodput[inside], quantile(pings, 0.5))
		}
	})
}

func TestASetRateIsDoubtedOnlyUnderCongestion(t *testing.T) {
	for _, c := range []struct {
		set, least, most int
		line.Line
	}{
		{19e6, 19e6, 19e6, line.Line{Loss: 0.1}},
		{19e6, 19e6, 19e6, line.Line{Loss: 0.02, Burst: 8, Jitter: 20 * ms}},
		{40e6, 18e6, 23e6, line.Line{}},
		{40e6, 17e6, 29e6, line.Line{Buffer: 30_000, Policed: true}},
	} {
		c.Rate, c.Delay = 20e6, 20*ms
		r := newTrial(t, c.Line, 1, fmt.Sprintf("wan-rate=%dmbit", c.set/1e6)).connect(t)
		r.download(0, false).hasten(600)
		r.run(5 * time.Second)
		got := 0
		for range 20 {
			r.run(100 * ms)
			got += r.Sites[0].Stats().Rate / 20
		}
		if got < c.least || got > c.most {
			t.Errorf("%+v: it paces to %d", c, got)
		}
	}
}

func TestHeavyNoiseOnALinkWithRoomCostsNoSpeed(t *testing.T) {
	r := newTrial(t, line.Line{Rate: 1e9, Delay: 10 * ms, Loss: 0.2}, 1).connect(t)
	got, flow := 0, traffic.Flow{}
	r.Sites[1].Receive = func([]byte) { got++ }
	for i := range 10_000 {
		r.Send(0, flow.Datagram(nil, noise[i*7%50_000:][:1000]))
		r.RunUntil(r.Now + ms)
	}
	if got < 9500 {
		t.Errorf("%d of 10000 have come", got)
	}
}

func TestOnlyAShortPathWithoutALimitIsUnpaced(t *testing.T) {
	for _, c := range []struct {
		line.Line
		paced bool
	}{{line.Line{Rate: 10e9}, false}, {line.Line{Rate: 30e6}, true}, {line.Line{Rate: 10e9, Loss: 0.01}, true}, {line.Line{Rate: 10e9, Delay: 5 * ms}, true}} {
		r := newTrial(t, c.Line, 1).connect(t)
		r.download(0, false).hasten(float64(8 + 3e9/c.Rate))
		r.run(600 * ms)
		if stats := r.Sites[0].Stats(); stats.Rate > 0 != c.paced || stats.Repair.State == dataplane.RepairOn != c.paced {
			t.Errorf("%+v: the pace is %d, and repair %s", c, stats.Rate, stats.Repair.State)
		}
	}
}

func TestTheRateIsFoundWithAPeerOfProtocol1(t *testing.T) {
	r := newTrial(t, line.Line{Rate: 20e6, Delay: 20 * ms, Buffer: 2_000_000}, 1)
	r.Sites[1].Probe.Version = 1
	r.connect(t).download(0, false)
	if goodput, pings := r.run(10 * time.Second); goodput[0] < 0.9*payloadOf(20e6) || quantile(pings, 0.5) > 55*ms {
		t.Errorf("%.1f Mbit/s, with a ping of %v", goodput[0], quantile(pings, 0.5))
	}
}

// flowOn returns one that the given worker of two serves.
func flowOn(worker uint64, after int) traffic.Flow {
	for f := (traffic.Flow{Number: after + 1}); ; f.Number++ {
		if packet.Describe(f.Datagram(nil, nil)).Order()%2 == worker {
			return f
		}
	}
}

func TestWorkersShareTheRateByTheirFlows(t *testing.T) {
	for _, setting := range []string{"wan-rate=10mbit", "wan-rate=auto"} {
		r := newTrial(t, line.Line{Rate: 10e6, Delay: 10 * ms}, 1, "workers=2", "compress=off", "bypass-below=65535", setting)
		r.Sites[0].Queues = 2
		r.connect(t)
		flows := []traffic.Flow{flowOn(0, 0), flowOn(0, 20), flowOn(1, 40), flowOn(1, 60)}
		got := map[int]int{}
		r.Sites[1].Receive = func(frame []byte) { got[len(frame)-traffic.UDPHeaderSize]++ }
		sizes := []int{1400, 1401, 1402, 160}
		for i := range 3000 {
			for n := range flows {
				if n < 3 || i%20 == 0 {
					r.Send(0, flows[n].Datagram(nil, noise[:sizes[n]]))
				}
			}
			r.RunUntil(r.Now + ms)
		}
		if least, most := min(got[1400], got[1401], got[1402]), max(got[1400], got[1401], got[1402]); least < 700 || most > least*13/10 || got[160] < 147 {
			t.Errorf("%s: by size, these have come: %v", setting, got)
		}
	}
}
