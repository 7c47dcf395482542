package ctrl

import (
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/internal/settings"
	"refrain/shim"
)

// A plant is a model of one worker under a tuner.
type plant struct {
	Tuner
	operator, inForce dataplane.Settings
	stats             dataplane.Stats
	now               time.Duration
	earning           float64
}

func newPlant(pairs ...string) *plant {
	p := &plant{operator: settings.Defaults()}
	if err := p.operator.Assign(pairs...); err != nil {
		panic(err)
	}
	p.inForce, p.stats.Busy = p.operator, []time.Duration{0}
	return p
}

// offer gives the worker so many frames a second. It sheds beyond its capacity.
func (p *plant) offer(rate float64, span time.Duration) {
	const capacity = 2e5
	for end := p.now + span; p.now < end; {
		frames, tally := rate*TuneEvery.Seconds(), &p.stats.Encoder.ByTreatment[shim.Searched]
		tally.Frames += uint64(frames)
		tally.Bytes += uint64(1000 * frames)
		tally.Matched += uint64(1000 * frames * p.earning)
		if rate > capacity {
			p.stats.Encoder.ShedBytes += uint64(1000 * frames)
		}
		p.stats.Busy = []time.Duration{p.stats.Busy[0] + time.Duration(min(rate/capacity, 1)*float64(TuneEvery))}
		p.now += TuneEvery
		if p.Observe(p.now, &p.stats) {
			p.inForce, _ = p.Settings(p.operator)
		}
	}
}

func TestOverloadIsLeftToTheWorkersAndToldOf(t *testing.T) {
	p := newPlant("period=20")
	p.offer(3e6, time.Minute)
	if _, reasons := p.Settings(p.operator); !p.Shedding() || len(reasons) > 0 {
		t.Errorf("shedding is %v, and these have moved: %v", p.Shedding(), reasons)
	}
	p.offer(1e5, 2*time.Second)
	if p.Shedding() {
		t.Error("it still tells of shedding after the load fell")
	}
}

func TestSpareCPUGoesToWhatEarns(t *testing.T) {
	p, chosen := newPlant(), newPlant("period=32")
	for _, step := range []struct {
		rate, earning float64
		period        int
	}{{1e4, 0, 256}, {1e4, 0.5, 128}, {1e4, 0.05, 128}, {1e4, 0, 256}, {1e4, 0.5, 128}, {1.5e5, 0.5, 256}} {
		p.earning, chosen.earning = step.earning, step.earning
		chosen.offer(step.rate, time.Second)
		p.offer(step.rate, time.Second)
		if p.inForce.Period != step.period || p.inForce.PeriodOpaque != 1024 || chosen.inForce.Period != 32 {
			t.Errorf("%+v: period %d, and %d where chosen", step, p.inForce.Period, chosen.inForce.Period)
		}
	}
}
