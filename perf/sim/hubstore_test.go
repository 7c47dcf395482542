package sim

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"refrain/dataplane"
	"refrain/perf/internal/line"
)

var near = line.Line{Rate: 1e9, Delay: time.Millisecond / 2}

func nearStar(t *testing.T, branches int) *star {
	s := newStar(t, 1, wide, slices.Repeat([]line.Line{near}, branches))
	t.Cleanup(s.Close)
	return s
}

func random(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestAFileForManyBranchesIsKeptOnce(t *testing.T) {
	const branches, size = 16, 2 << 20 // twice what the hub's memory would hold apart
	for _, workers := range []string{"workers=1", "workers=3"} {
		s := nearStar(t, branches)
		s.must(s.Sites[0].Settings.Assign(workers))
		s.must(s.Connect())
		file := random(1, size)
		for site := 1; site <= branches; site++ {
			// Each has other bytes before it, so that no two lie alike in their pages.
			if cost := s.transfer(0, site, append(random(byte(1+site), 777*site), file...)); cost < 1 {
				t.Errorf("the first copy for %d costs %.3f", site, cost)
			}
		}
		for site := 1; site <= branches; site++ {
			if cost := s.transfer(0, site, file); cost > 0.06 {
				t.Errorf("the second copy for %d costs %.3f", site, cost)
			}
		}
		if stats := s.Sites[0].Stats(); stats.StoreUsed > size*5/4 || stats.Hub.SharedBytes < (branches-1)*size*95/100 {
			t.Errorf("with %s, %d bytes are kept and %d shared", workers, stats.StoreUsed, stats.Hub.SharedBytes)
		}
	}
}

// What a branch is sent is the same to the byte, whether or not another has had the same before.
func TestABranchLearnsNothingOfAnothers(t *testing.T) {
	for _, file := range [][]byte{random(1, 1<<20), words} {
		var sizes [2][]int
		for run, before := range [][]byte{random(2, len(file)), file} {
			s := nearStar(t, 2)
			s.must(s.Connect())
			s.transfer(0, 1, before)
			s.RunUntil(10 * time.Second)
			s.Carry = func(from, to int, frame []byte) {
				if to == 2 {
					sizes[run] = append(sizes[run], len(frame))
				}
				s.carry(from, to, frame)
			}
			s.transfer(0, 2, file[100:])
			s.transfer(0, 2, file)
		}
		if !slices.Equal(sizes[0], sizes[1]) || len(sizes[0]) < 50 {
			t.Errorf("%d datagrams differ from %d", len(sizes[0]), len(sizes[1]))
		}
	}
}

func TestABranchWithASmallerStoreTakesOnlyThatOfTheHub(t *testing.T) {
	s := nearStar(t, 2)
	s.Sites[1].Settings.StoreSize = 512 << 10
	s.must(s.Connect())
	large, small := random(1, 3<<20), random(2, 200<<10)
	s.transfer(0, 2, large)
	s.transfer(0, 1, random(3, 20<<20))
	s.transfer(0, 1, small)
	if costs := [...]float64{s.transfer(0, 1, small), s.transfer(0, 2, large)}; max(costs[0], costs[1]) > 0.06 {
		t.Errorf("repeats cost %.3f", costs)
	}
}

func TestUploadsMakeRoomForEachOtherWithoutLoss(t *testing.T) {
	const branches, size = 5, 2 << 20
	s := nearStar(t, branches)
	s.Sites[2].Settings.Workers = 2
	s.must(s.Connect())
	for round := range 2 {
		for site := 1; site <= branches; site++ {
			file := random(byte(site), size)
			s.transfer(site, 0, file)
			if cost := s.transfer(site, 0, file); cost > 0.06 {
				t.Errorf("in round %d, a repeat from %d costs %.3f", round, site, cost)
			}
		}
	}
	if stats := s.Sites[0].Stats(); stats.Stores.Used[1] > stats.StoreSize || stats.Hub.RefusedBytes > 0 {
		t.Errorf("%d bytes are kept, and %d were refused", stats.Stores.Used[1], stats.Hub.RefusedBytes)
	}
}

func TestABranchComesBackAfterAWeek(t *testing.T) {
	s := nearStar(t, 3)
	s.must(s.Connect())
	down, up := random(1, 1<<20), random(2, 2<<20)
	s.transfer(0, 1, down)
	s.transfer(1, 0, up)
	s.cut[1] = true
	for round := range byte(10) {
		s.transfer(0, 2+int(round%2), random(10+round, 4<<20))
		s.transfer(2+int(round%2), 0, random(20+round, 3<<20))
	}
	s.wait(10 * time.Minute)
	stats, before := s.Sites[0].Stats(), s.sent[1]
	if stats.Hub.Up != 2 || stats.Stores.Used[1] > stats.StoreSize || stats.Hub.RefusedBytes > 0 {
		t.Errorf("%+v, with %d bytes kept", stats.Hub, stats.Stores.Used[1])
	}
	s.wait(10 * time.Minute)
	if s.sent[1]-before > 10_000 {
		t.Errorf("calling it took %d bytes in ten minutes", s.sent[1]-before)
	}
	s.Skip(7 * 24 * time.Hour)
	s.wait(time.Minute)
	s.cut[1] = false
	s.wait(3 * time.Second)
	if state := s.peer("b1").State; state != dataplane.Up {
		t.Fatal("it is", state)
	}
	for range 2 {
		s.transfer(0, 1, down)
		s.transfer(1, 0, up)
	}
	if costs := [...]float64{s.transfer(0, 1, down), s.transfer(1, 0, up)}; max(costs[0], costs[1]) > 0.06 {
		t.Errorf("repeats cost %.3f", costs)
	}
}
