package tcp

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestDeadHandshakesGiveWayFirstAndBusyConnectionsNever(t *testing.T) {
	table := NewTable[int, int](64)
	add := func(now time.Duration, key int) ID {
		id, value := table.Add(now, key)
		*value = key
		return id
	}
	victim := func(now time.Duration, spare func(*int) bool) int {
		if v := table.Victim(now, spare); v != nil {
			return *v
		}
		return -1
	}
	all := func(*int) bool { return true }
	for key := range 16 {
		table.Use(0, add(0, key))
	}
	if got := victim(time.Second, all); got != -1 {
		t.Errorf("%d gives way, though all are busy", got)
	}
	add(time.Minute, 100)
	if got := victim(time.Minute, func(v *int) bool { return *v > 2 }); got != 3 {
		t.Errorf("beside one handshake, %d gives way", got)
	}
	add(time.Minute, 101)
	add(time.Minute, 102)
	if got := victim(time.Minute, all); got != 100 {
		t.Errorf("beside many, %d does", got)
	}
}

func TestATableAgreesWithAMap(t *testing.T) {
	type model struct {
		id ID
		at time.Duration
	}
	random := rand.New(rand.NewPCG(1, 1))
	table, want := NewTable[int, int](50), map[int]model{}
	for now := range time.Duration(50_000) {
		key := random.IntN(80)
		m, there := want[key]
		switch action := random.IntN(4); {
		case (table.Find(key) != nil) != there || table.Len() != len(want):
			t.Fatalf("at %d, key %d", now, key)
		case !there && !table.Full():
			id, value := table.Add(now, key)
			*value, want[key] = key, model{id, Never}
		case there && action == 0:
			table.Remove(m.id)
			delete(want, key)
		case there:
			at := now + time.Duration(random.IntN(300))
			table.WakeBy(m.id, at)
			want[key] = model{m.id, min(m.at, at)}
		}
		for range table.Ready(now) {
			key := *table.Next()
			if want[key].at != now {
				t.Fatalf("at %d, key %d is woken, and not at %d", now, key, want[key].at)
			}
			want[key] = model{want[key].id, Never}
		}
		if m, there := want[key]; there && m.at <= now {
			t.Fatalf("at %d, key %d sleeps on", now, key)
		}
	}
}

func TestRangesAgreeWithABitmap(t *testing.T) {
	const size, base = 400, uint32(1<<32 - 200)
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 1))
		pick := func(most int) (from, to int) {
			from = random.IntN(size - most)
			return from, from + 1 + random.IntN(most)
		}
		r := make(ranges, 0, 32)
		var has [size]bool
		for range 80 {
			from, to := pick(5)
			if r.add(span{base + uint32(from), base + uint32(to)}) {
				for i := from; i < to; i++ {
					has[i] = true
				}
			}
			from, to = pick(100)
			missing, first := 0, to
			for at := to - 1; at >= from; at-- {
				if !has[at] {
					missing, first = missing+1, at
				}
			}
			within := span{base + uint32(from), base + uint32(to)}
			if seq, n := r.firstGap(within); r.missing(within) != missing || n > missing || missing > 0 && (n == 0 || seq != base+uint32(first)) {
				t.Fatalf("seed %d: from %d to %d, %d are missing from %d on: %v", seed, from, to, missing, first, r)
			}
		}
	}
}
