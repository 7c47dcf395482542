package sim

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seeds     = flag.Uint64("seeds", 100, "how many seeds to run")
	frames    = flag.Int("frames", 10_000, "frames for each seed")
)

func TestPromises(t *testing.T) {
	var next atomic.Uint64
	var mutex sync.Mutex
	var total outcome
	var group sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		group.Go(func() {
			for n := next.Add(1) - 1; n < *seeds && !t.Failed(); n = next.Add(1) - 1 {
				o, err := simulate(*firstSeed+n, *frames)
				if err != nil {
					t.Errorf("seed %d %v", *firstSeed+n, err)
				}
				mutex.Lock()
				total.add(o)
				mutex.Unlock()
			}
		})
	}
	group.Wait()
	t.Logf("%+v", total)
	if !t.Failed() && *seeds >= 100 && (total.delivered < total.frames/2 || total.promised < total.frames/5 ||
		total.savedBytes < 100*total.frames || min(total.shedBytes, total.restarts, total.rotations, total.checksumDrops) == 0) {
		t.Error("the simulations did too little to prove anything")
	}
}

// These seeds have found faults.
func TestHardSeeds(t *testing.T) {
	for _, seed := range []uint64{248} {
		if _, err := simulate(seed, 10_000); err != nil {
			t.Errorf("seed %d %v", seed, err)
		}
	}
}

func TestASeedReplays(t *testing.T) {
	for seed := range uint64(4) {
		first, _ := simulate(seed, 3000)
		if again, _ := simulate(seed, 3000); first != again {
			t.Errorf("seed %d gave %+v, then %+v", seed, first, again)
		}
	}
}

// TestTeeth builds the simulation with one guard taken out at a time. It must notice each.
func TestTeeth(t *testing.T) {
	for _, guard := range []struct {
		name, file, symptom string
		edits               []string // pairs of code and what replaces it
	}{
		{"confirmation", "cache/shard.go", "loss spread", []string{"usable := info.confirmed.Load()", "usable := info.written"}},
		{"generation", "cache/mirror.go", "wrong frame", []string{"info.state.Load()>>1", "generation", "info.state.Add(0)>>1", "generation"}},
		{"reuse of pages", "cache/store.go", "loss spread", []string{"Load() > released", "Load() > released && false"}},
		{"checksum", "shim/decoder.go", "wrong frame", []string{"!= checksum", "!= checksum && false"}},
		{"end of a label", "internal/mrtcp/feed.go", "wrong bytes", []string{"min(c.mss, r.end-next)", "c.mss"}},
	} {
		t.Run(guard.name, func(t *testing.T) {
			path, _ := filepath.Abs("../../" + guard.file)
			source, err := os.ReadFile(path)
			changed := strings.NewReplacer(guard.edits...).Replace(string(source))
			if err != nil || changed == string(source) {
				t.Fatal("the guard has moved: ", err)
			}
			folder := t.TempDir()
			mutant, overlay := filepath.Join(folder, "mutant.go"), filepath.Join(folder, "overlay.json")
			replacement, _ := json.Marshal(map[string]any{"Replace": map[string]string{path: mutant}})
			if os.WriteFile(mutant, []byte(changed), 0o600) != nil || os.WriteFile(overlay, replacement, 0o600) != nil {
				t.Fatal("cannot write the mutant")
			}
			simulation := "Promises"
			if strings.Contains(guard.file, "mrtcp") {
				simulation = "Labels"
			}
			output, _ := exec.Command("go", "test", "-vet=off", "-overlay", overlay, "-run", simulation, ".").CombinedOutput()
			t.Logf("%s", output)
			if !strings.Contains(string(output), guard.symptom) {
				t.Errorf("want %q", guard.symptom)
			}
		})
	}
}
