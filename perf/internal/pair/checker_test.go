package pair

import "testing"

func TestCheckerTellsLossFromFaults(t *testing.T) {
	for arrivals, want := range map[string][2]uint64{"abc": {0, 0}, "ac": {0, 1}, "aXc": {1, 1}, "abbc": {1, 0}, "acb": {1, 1}} {
		var c Checker
		for _, frame := range []byte("abc") {
			c.Sent([]byte{frame})
		}
		for _, frame := range []byte(arrivals) {
			c.Arrived([]byte{frame})
		}
		if got := [2]uint64{c.Wrong, c.Missing()}; got != want {
			t.Errorf("%s: wrong and missing are %v, want %v", arrivals, got, want)
		}
	}
}

func TestLooseCheckerAllowsAnyOrder(t *testing.T) {
	for arrivals, want := range map[string][2]uint64{"abca": {0, 0}, "caab": {0, 0}, "aXc": {1, 2}, "abbc": {1, 1}} {
		c := NewLooseChecker()
		for _, frame := range []byte("abca") {
			c.Sent(0, []byte{frame})
		}
		for _, frame := range []byte(arrivals) {
			c.Arrived([]byte{frame})
		}
		if got := [2]uint64{c.Wrong, c.Missing()}; got != want {
			t.Errorf("%s: wrong and missing are %v, want %v", arrivals, got, want)
		}
	}
}
