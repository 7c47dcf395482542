package live

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"
)

// TestAHubOutlastsChurn has branches crash, start, lose their lines and be taken out of the file, while the real ones fetch.
// Site 1 is left alone.
func TestAHubOutlastsChurn(t *testing.T) {
	t.Parallel()
	const genuine = 4
	last, lasts := rounds(20, 200), time.Duration(rounds(6, 600))*time.Second
	s := newStar(t, nil)
	s.run(genuine, "--set", "store-size=16MiB")
	random := rand.New(rand.NewPCG(1, 1))
	data := noise(1, 48<<20)
	var absent, resident []int
	cut := map[int]bool{}
	s.list(last)
	s.reload(0)
	for began := time.Now(); time.Since(began) < lasts; time.Sleep(50 * time.Millisecond) {
		site := 2 + random.IntN(pick(random, genuine, last, last, last)-1)
		switch event := random.IntN(4); {
		case event == 0:
			if absent = append(absent, site); len(absent) > last/10 {
				absent = absent[1:]
			}
			s.list(last, absent...)
			s.reload(0)
		case site > genuine && event == 1:
			s.hangUp(site)
		case site > genuine:
			s.hangUp(site)
			s.call(site)
		case event == 1:
			cut[site] = !cut[site]
			s.in(s.internet, fmt.Sprintf("ip route %s blackhole %s", map[bool]string{true: "add", false: "del"}[cut[site]], branchAddress(site)))
		default:
			_ = s.branches[site].Daemons[1].Stop(syscall.SIGKILL) // as it should
			s.branches[site].start(1, "--set", "store-size=16MiB")
		}
		if site = 1 + random.IntN(genuine); site == 1 || s.peer(site).Up && s.pings(0, site) {
			ends, way := [2]int{0, site}, random.IntN(2)
			s.transfer(ends[way], ends[1-way], data[random.IntN(len(data)-1<<20):][:1<<20])
		}
		kib, _, _ := s.usage(0)
		resident = append(resident, kib)
	}
	third := len(resident) / 3
	middle, end := slices.Max(resident[third:2*third]), slices.Max(resident[2*third:])
	t.Logf("%d events; at most %d, %d and %d MiB in each third", len(resident), slices.Max(resident[:third])>>10, middle>>10, end>>10)
	if *soak && end > middle*11/10 {
		t.Error("memory grows")
	}
	s.eventually("status agrees with ping", func() bool {
		answered, up := s.answering(last), make([]bool, last+1)
		for _, p := range s.status(0).Peers {
			var site int
			_, err := fmt.Sscanf(p.Name, "b%d", &site)
			s.must(err)
			up[site] = p.Up
		}
		for site := 1; site <= last; site++ {
			works := !slices.Contains(absent, site) && !cut[site] && (site <= genuine || s.callers[site] != nil)
			if up[site] != works || answered[site] != works {
				return false
			}
		}
		return true
	})
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }
