package settings

import (
	"testing"

	"refrain/internal/mem"
)

func TestTheDefaultsSuitTheMachine(t *testing.T) {
	for _, c := range []struct {
		machine int // MiB, as is the next
		store   int
		set     []string
	}{
		{230, 16, nil}, {400, 32, []string{"accelerate=on"}}, {2000, 128, nil}, {64000, 512, nil},
		{2000, 512, []string{"store-dir=/var/lib/refrain"}}, {230, 16, []string{"store-dir=/var/lib/refrain"}},
		{2000, 512, []string{"store-size=512MiB"}},
	} {
		v := Defaults()
		if err := v.Assign(c.set...); err != nil {
			t.Fatal(err)
		}
		FitDefaults(&v, c.machine<<20)
		if needed := mem.Sum(Needs(&v, false)) >> 20; v.StoreSize != c.store<<20 || needed > c.machine*2/3 {
			t.Errorf("%+v: stores of %d MiB, and %d MiB in all", c, v.StoreSize>>20, needed)
		}
	}
}
