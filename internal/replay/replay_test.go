package replay

import (
	"math/rand/v2"
	"testing"
)

func TestRunsAgreeWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	var w Window
	came, failed := map[uint64]bool{}, map[uint64]bool{}
	for range 3 * size {
		step := uint64(1)
		if random.IntN(100) == 0 {
			step += random.Uint64N(1 << random.IntN(16))
		}
		w.Advance(w.Highest + step)
		w.Add(w.Highest)
		came[w.Highest] = true
		if random.IntN(200) == 0 {
			w.Fail(w.Highest)
			failed[w.Highest] = true
		}

		from := w.Highest - random.Uint64N(min(w.Highest, size/2))
		most := min(from, 300)
		want := uint64(0)
		for want < most && came[from-want] == came[from] && failed[from-want] == failed[from] {
			want++
		}
		if c, f, n := w.Run(from, most); c != came[from] || f != failed[from] || n != want {
			t.Fatalf("from %d: %v, %v for %d, and not %v, %v for %d", from, c, f, n, came[from], failed[from], want)
		}
	}
}
