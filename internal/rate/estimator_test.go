package rate

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"
	"time"
)

// The simulator in perf/sim tries the rules on links. This shows that no word of a peer can stop the pace, or lift it above a set rate.
func FuzzFeedback(f *testing.F) {
	for seed := range byte(20) {
		script := make([]byte, 6000)
		_, _ = rand.NewChaCha8([32]byte{seed}).Read(script)
		f.Add(script, seed%2 == 0)
	}
	f.Fuzz(func(t *testing.T, script []byte, isSet bool) {
		e := Estimator{Options: Options{Always: true}}
		if isSet {
			e.Ceiling = 10e6
		}
		var now time.Duration
		for ; len(script) >= 12; script = script[12:] {
			// Each number has a mantissa and an exponent, so that all sizes are met.
			number := func(i, bits int) int64 {
				word := binary.BigEndian.Uint16(script[2*i:])
				return int64(word>>8) << (int(word&0xff) % (bits - 8))
			}
			now += time.Duration(number(0, 30))
			feedback := Feedback{
				Flight: int(number(1, 28)) - e.flight, Passed: number(2, 31), Arrived: number(2, 31) - number(3, 24),
				Limited: script[0]&1 == 0, Lost: script[0]&2 == 0,
				Timing: Timing{SentAt: now - time.Duration(number(4, 36)), Delay: time.Duration(number(5, 37)), RoundTrip: time.Duration(number(4, 36))},
			}
			if got := e.Learn(now, feedback); got.Rate <= 0 || got.Pace <= 0 || got.Pace > mostRate || isSet && got.Pace > e.Ceiling {
				t.Fatalf("%+v gives %+v", feedback, got)
			}
		}
	})
}

func TestWhatIsChargedTakesLongerAtALowerRate(t *testing.T) {
	s := Share{Pacer: new(Pacer)}
	s.Pacer.SetRate(0, 8e6)
	s.Forfeit(time.Second)
	s.Charge(time.Second, 1000-Framing)
	s.Pacer.SetRate(time.Second, 1e6)
	if wait := s.Free() - time.Second; wait != 8*time.Millisecond {
		t.Errorf("the wait is %v", wait)
	}
}
