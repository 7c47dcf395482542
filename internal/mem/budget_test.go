package mem

import "testing"

func TestGreedyAccountsLeaveEachOtherRoom(t *testing.T) {
	budget := &Budget{Size: 16 << 20}
	accounts := make([]Account, 20)
	for i := range accounts {
		a := &accounts[i]
		a.Budget = budget
		for !a.Refused {
			a.Take(4096)
		}
		if a.used < Assured || a.used > budget.Size/2 {
			t.Errorf("account %d has %d", i, a.used)
		}
	}
	if used, _ := budget.Used(); used > budget.Size+len(accounts)*Assured {
		t.Error(used)
	}
	for i := range accounts {
		accounts[i].Settle(0)
	}
	if used, refusals := budget.Used(); used != 0 || refusals != uint64(len(accounts)) {
		t.Error(used, refusals)
	}
}

func TestARingKeepsItsLatestNumbersThroughEveryResize(t *testing.T) {
	ring, first := make(Ring[uint64], 2), uint64(1)
	for next := first; next < 3000; next++ {
		if next%700 == 0 {
			first = next - 3
			ring.Shrink(2, next-first, next)
			if ring.Size() != 8 {
				t.Fatal(ring.Size())
			}
		}
		if next-first == ring.Size() && !ring.Grow(nil, 512, next) {
			first++
		}
		*ring.At(next) = next
		for n := first; n <= next; n++ {
			if *ring.At(n) != n {
				t.Fatalf("%d is lost at %d", n, next)
			}
		}
	}
}
