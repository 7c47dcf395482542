package shim

import (
	"reflect"
	"testing"
)

func TestAFlowIsJudgedByItsBytes(t *testing.T) {
	type run struct {
		Treatment
		frames, size int
	}
	for want, runs := range map[Treatment][]run{
		Continued:      {{Searched, 100, 1514}, {Continued, 36000, 1514}, {Small, 40000, 70}},
		Small:          {{Small, 1000, 70}, {Searched, 1, 1514}},
		Searched:       {{Small, 4, 1000}, {Searched, 3, 1000}, {Continued, 2, 1000}},
		SearchedOpaque: {{SearchedOpaque, 1 << 19, 1 << 13}, {Small, 1, 70}}, // 4 GiB
		Ruled:          {{Ruled, 1, 60}},
	} {
		var f flow
		for _, r := range runs {
			for range r.frames {
				f.count(r.Treatment, 1, r.size, 0)
			}
		}
		if got := f.usualTreatment(); got != want {
			t.Errorf("%v gave %d, not %d", runs, got, want)
		}
	}
	if size := reflect.TypeFor[flow]().Size(); size != 128 {
		t.Errorf("a flow takes %d bytes, which is not two cache lines", size)
	}
}
