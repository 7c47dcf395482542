package shim

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"refrain/internal/packet"
)

func TestWhatIsSentUnderPressureEarnsLater(t *testing.T) {
	for name, data := range map[string][]byte{"text": text(1, 1<<20), "noise": noise(1, 1<<20)} {
		for steps := range MaxShed {
			l := newLink(t, 8<<20, usual)
			l.Shed(steps)
			l.stream(1, 1448, data)
			if again := l.stream(2, 1400, data); again > len(data)/10 {
				t.Errorf("%s, %d steps: a repeat of %d bytes costs %d", name, steps, len(data), again)
			}
			if shed := l.Counters.ShedBytes; shed > 0 != (steps > 1) {
				t.Errorf("%s, %d steps: %d bytes got less effort", name, steps, shed)
			}
		}
	}
}

func TestTheLastStepStillFollowsARepeat(t *testing.T) {
	l, data := newLink(t, 8<<20, usual), noise(1, 1<<20)
	l.stream(1, 1448, data)
	l.Shed(MaxShed)
	if again := l.stream(2, 1448, data); again > len(data)/10 {
		t.Errorf("a repeat of %d bytes costs %d", len(data), again)
	}
	before := l.Counters.Overloaded
	l.stream(3, 1448, noise(2, len(data)))
	if unsearched := 1448 * (l.Counters.Overloaded - before); unsearched < uint64(len(data))*9/10 {
		t.Errorf("of %d new bytes, %d went unsearched", len(data), unsearched)
	}
}

func TestARepeatGoesOnAfterAnEditOfTheSameLength(t *testing.T) {
	options := usual
	options.PeriodOpaque = 1024 // too few anchors to find every piece
	l, data := newLink(t, 8<<20, options), noise(1, 1<<20)
	l.stream(1, 1448, data)
	for at := 7*1448 + 181; at < len(data); at += 1448 / 4 {
		data[at]++
	}
	if again := l.stream(2, 1448, data); again > len(data)/5 {
		t.Errorf("%d edited bytes cost %d", len(data), again)
	}
}

func TestTheShortCutGivesTheSameRecords(t *testing.T) {
	quick, slow := newLink(t, 1<<20, usual), newLink(t, 1<<20, usual)
	random, cuts := rand.New(rand.NewPCG(1, 1)), 0
	for i := range 20_000 {
		payload := noise(uint64(i/50), 6+5*(i/5000))
		payload[0] = byte(i)
		if random.IntN(40) == 0 {
			payload[random.IntN(len(payload))]++
		}
		frame := segment(random.IntN(5), uint32(i*10), payload)

		var got, want []byte
		slow.emit = func(head, tail []byte, _ []*packet.Frame) { want = slices.Concat(head, tail) }
		jobs, _ := slow.begin([]packet.Frame{*packet.Describe(frame)})
		jobs[0].start()
		slow.encodeGroup([]*job{&jobs[0]})
		slow.records++
		slow.deliver(want, frame)

		quick.emit = func(head, _ []byte, _ []*packet.Frame) { got = slices.Clone(head) }
		if jobs, _ = quick.begin([]packet.Frame{*packet.Describe(frame)}); quick.encodeUsual(&jobs[0]) {
			cuts++
			quick.records++
		} else {
			got = quick.record(frame)
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("frame %d: % x, and the long way % x", i, got, want)
		}
		quick.deliver(got, frame)
	}
	if cuts < 2000 || quick.Counters != slow.Counters {
		t.Errorf("%d short cuts counted %+v, and the long way %+v", cuts, quick.Counters, slow.Counters)
	}
}
