package rate

import (
	"cmp"
	"math/rand/v2"
	"testing"
	"time"

	"refrain/internal/protocol"
)

// A bottleneck is a path on which an Estimator paces a sender that always has more.
type bottleneck struct {
	Estimator
	rate, others      float64 // bits a second of the link, and of a flow that does not yield
	roundTrip, buffer time.Duration
	loss              float64
	silent            bool
	offered           float64 // if set, the sender has no more than this
	burst             int     // so many more datagrams are lost

	random                   *rand.Rand
	now, sendAt, free, ackBy time.Duration
	flying                   []flight
	feedback                 Feedback
	acked                    int
}

type flight struct {
	sent, heard time.Duration
	lost        bool
}

func newBottleneck(rate float64, roundTrip time.Duration) *bottleneck {
	return &bottleneck{rate: rate, roundTrip: roundTrip, buffer: 100 * time.Millisecond, random: rand.New(rand.NewPCG(1, 2)), now: time.Second, sendAt: time.Second}
}

func (b *bottleneck) queue() time.Duration { return max(b.free-b.now, 0) }

// run returns the share of the link that was used, and the mean wait in its queue.
func (b *bottleneck) run(d time.Duration) (used float64, wait time.Duration) {
	const size, tick = 1500, 200 * time.Microsecond
	timeOf := func(rate float64) time.Duration { return time.Duration(8 * size * float64(time.Second) / rate) }
	for end := b.now + d; b.now < end; b.now += tick {
		if b.queue() < b.buffer {
			b.free = max(b.free, b.now) + time.Duration(float64(tick)*b.others/b.rate)
		}
		for ; b.sendAt <= b.now; b.sendAt += timeOf(cmp.Or(b.offered, float64(b.Rate()))) {
			if b.silent {
				continue
			}
			full := b.queue() > b.buffer+timeOf(b.rate)
			if !full {
				b.free = max(b.free, b.now) + timeOf(b.rate)
				used += float64(timeOf(b.rate)) / float64(d)
			}
			b.flying = append(b.flying, flight{b.now, b.free + b.roundTrip, full || b.burst > 0 || b.random.Float64() < b.loss})
			b.burst = max(b.burst-1, 0)
		}
		for ; len(b.flying) > 0 && b.flying[0].heard <= b.now; b.flying = b.flying[1:] {
			b.feedback.Passed += size
			if f := b.flying[0]; !f.lost {
				b.feedback.Arrived += size
				b.feedback.LeastTrip = f.heard - f.sent
				b.acked++
			} else {
				b.feedback.Lost = true
			}
		}
		if b.acked >= 32 || b.acked > 0 && b.now >= b.ackBy {
			b.feedback.Limited = !b.silent && b.offered == 0
			b.Learn(b.now, b.feedback)
			b.feedback, b.acked = Feedback{}, 0
			b.ackBy = b.now + protocol.AckDelay
		}
		wait += b.queue()
	}
	return used, wait / (d / tick)
}

func TestAnEstimatorFillsALinkAndKeepsItsQueueShort(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		rate            float64
		roundTrip, wait time.Duration
		loss            float64
	}{
		{50e6, 80 * ms, 10 * ms, 0},
		{50e6, 80 * ms, 10 * ms, 0.05},
		{20e6, 600 * ms, 20 * ms, 0},
		{500e6, 5 * ms, 10 * ms, 0},
		{2e6, 30 * ms, 30 * ms, 0},
	} {
		b := newBottleneck(c.rate, c.roundTrip)
		b.loss = c.loss
		settle := max(3*time.Second, 25*c.roundTrip)
		for _, factor := range []float64{1, 0.5, 2} {
			b.rate *= factor
			b.run(settle)
			if used, wait := b.run(settle); used < 0.95 || wait > c.wait || b.Contested() {
				t.Errorf("%+v, times %v: %.2f is used, with a wait of %v; contested: %v", c, factor, used, wait, b.Contested())
			}
		}
	}
}

func TestAnEstimatorFollowsAPathThatGetsLonger(t *testing.T) {
	b := newBottleneck(50e6, 80*time.Millisecond)
	b.run(4 * time.Second)
	b.roundTrip += 10 * time.Millisecond
	b.run(4 * time.Second)
	if used, wait := b.run(2 * time.Second); used < 0.95 || wait > 10*time.Millisecond {
		t.Errorf("%.2f is used, with a wait of %v", used, wait)
	}
}

func TestAnEstimatorStaysNearALinkWithoutABuffer(t *testing.T) {
	for _, rate := range []float64{2e6, 50e6} {
		b := newBottleneck(rate, 30*time.Millisecond)
		b.buffer = 0
		b.run(10 * time.Second)
		sum := 0
		for range 100 {
			b.run(100 * time.Millisecond)
			sum += b.Rate()
		}
		if mean := float64(sum) / 100; mean < 0.8*rate || mean > 1.5*rate {
			t.Errorf("a link of %v is paced to %v", rate, mean)
		}
	}
}

func TestAnEstimatorKeepsItsRateWhileNothingIsSent(t *testing.T) {
	b := newBottleneck(50e6, 80*time.Millisecond)
	b.run(4 * time.Second)
	for range 10 {
		b.silent = true
		b.run(700 * time.Millisecond)
		b.silent = false
		if used, _ := b.run(500 * time.Millisecond); used < 0.85 {
			t.Fatalf("after a pause, %.2f of the link is used", used)
		}
	}
}

func TestAnEstimatorKeepsItsRateWhenATrickleIsBrieflyDelayed(t *testing.T) {
	b := newBottleneck(50e6, 80*time.Millisecond)
	b.run(4 * time.Second)
	b.offered = 2e6
	b.run(time.Second)
	before := b.Rate()
	b.roundTrip += 20 * time.Millisecond
	b.run(130 * time.Millisecond)
	b.roundTrip -= 20 * time.Millisecond
	b.run(time.Second)
	if b.Rate() < before*9/10 {
		t.Errorf("it has gone from %d to %d", before, b.Rate())
	}
}

func TestAnEstimatorKeepsItsRateThroughBurstsOfLoss(t *testing.T) {
	b := newBottleneck(50e6, 80*time.Millisecond)
	b.Ceiling = 49e6
	for range 20 {
		b.burst = 30
		for range 30 {
			b.run(10 * time.Millisecond)
			if b.Rate() < b.Ceiling {
				t.Fatalf("at %v it paces to %d", b.now, b.Rate())
			}
		}
	}
}

func TestAnEstimatorIsNotStarvedByAFlowThatKeepsTheQueueFull(t *testing.T) {
	b := newBottleneck(50e6, 80*time.Millisecond)
	b.run(4 * time.Second)
	b.others = 60e6
	b.run(3 * time.Second)
	if !b.Contested() || b.Rate() < 25e6 {
		t.Errorf("it paces to %d", b.Rate())
	}
	b.others = 0
	b.run(contestFor + 3*time.Second)
	if used, wait := b.run(time.Second); used < 0.95 || wait > 10*time.Millisecond {
		t.Errorf("alone again, it uses %.2f with a wait of %v", used, wait)
	}
}

func TestAnEstimatorIsNotSqueezedOutBehindAShortQueue(t *testing.T) {
	b := newBottleneck(50e6, 80*time.Millisecond)
	b.run(4 * time.Second)
	for range 100 { // it has given way
		b.Estimator.rate, b.capacity = 2e6, 2e6
		b.growth = firstGrowth
		b.run(5 * time.Millisecond)
	}
	for range 300 {
		b.others = b.rate * float64(b.roundTrip+4*time.Millisecond) / float64(b.roundTrip+b.queue()) // a fixed window
		b.run(5 * time.Millisecond)
	}
	if !b.Contested() {
		t.Errorf("it paces to %d", b.Rate())
	}
}

func TestAnEstimatorSettlesOnALinkThatHasBecomeMuchSlower(t *testing.T) {
	b := newBottleneck(50e6, 80*time.Millisecond)
	b.run(4 * time.Second)
	b.rate = 4e6
	b.run(10 * time.Second)
	if used, wait := b.run(5 * time.Second); used < 0.95 || wait > 15*time.Millisecond || b.Contested() {
		t.Errorf("%.2f is used, with a wait of %v; contested: %v", used, wait, b.Contested())
	}
}

func TestASetRateIsDoubtedOnlyUnderCongestion(t *testing.T) {
	for _, c := range []struct {
		ceiling, least, most int
		loss                 float64
		buffer               time.Duration
	}{
		{49e6, 49e6, 49e6, 0.2, 100 * time.Millisecond},
		{100e6, 45e6, 55e6, 0, 100 * time.Millisecond},
		{100e6, 40e6, 75e6, 0, 0},
	} {
		b := newBottleneck(50e6, 80*time.Millisecond)
		b.Ceiling = c.ceiling
		b.loss, b.buffer = c.loss, c.buffer
		b.run(5 * time.Second)
		if b.Rate() < c.least || b.Rate() > c.most {
			t.Errorf("%+v: it paces to %d", c, b.Rate())
		}
		b.rate, b.loss = 200e6, 0
		b.run(5 * time.Second)
		if b.Rate() != c.ceiling {
			t.Errorf("%+v: on a faster link it paces to %d", c, b.Rate())
		}
	}
}
